/* stored: an estimator with bounds and a trust flag.
 * Written by `streamflow export`: export the model again rather than editing this file.
 *
 * Call stored_reset once, and again after a gap in the samples. Then call stored_step 1000 times a second.
 * Give NAN for an input that is missing. The first estimates are NAN, and not trusted.
 *
 * The bounds are calibrated, not guaranteed. Use an estimate only where it is trusted, and never for protection.
 */
#ifndef STORED_H
#define STORED_H

#ifdef __cplusplus
extern "C" {
#endif

#define STORED_RATE_HZ 1000.0f

/* The places in `inputs`. */
enum {
    STORED_IN_U, /* u [V] */
    STORED_INPUTS
};

/* The places in `outputs`. A flag is 0 or 1. */
enum {
    STORED_OUT_X_EST, /* x_est */
    STORED_OUT_X_LOWER, /* x_lower */
    STORED_OUT_X_UPPER, /* x_upper */
    STORED_OUT_X_TRUSTED, /* x_trusted */
    STORED_OUTPUTS
};

/* All that the estimator remembers. Its fields are its own business; any number of these may run side by side. */
typedef struct {
    float regressor[1][4]; /* each input's window, newest first, and then its memory */
    long unbroken; /* samples since the last that was missing */
    int in_range; /* samples since the last that was out of range */
    float shift[1][2]; /* the quick and the slow mean of each prediction's error */
    float size[1][2]; /* and of its size */
    float seen; /* samples in the slow means */
} stored_state;

void stored_reset(stored_state *state);
void stored_step(stored_state *state, const float *inputs, float *outputs);

/* In stored_selftest.c: replays recorded inputs, and returns 0 if the outputs are right. */
long stored_selftest(void);

#ifdef __cplusplus
}
#endif

#endif
