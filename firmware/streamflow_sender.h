/* Frames for `streamflow serial --framing cobs`. C99, no heap, and right where char has 16 bits (TI C2000).
 *
 * A frame is COBS(version, counter, values, CRC) and a zero. All is little-endian: the version is the octet 1, the
 * counter has 16 bits, and the CRC-16/CCITT-FALSE covers everything before it.
 *
 *     static sf_sender sender;
 *     sf_octet frame[SF_FRAME_SIZE(3)];
 *     float values[3] = {duty, v_out, v_in};
 *     size_t length = sf_encode(&sender, values, 3, frame);   then send frame[0] to frame[length - 1]
 *
 * Encode once for every sample, even one that there is no room to send: the counter then shows the loss.
 */
#ifndef STREAMFLOW_SENDER_H
#define STREAMFLOW_SENDER_H

#include <stddef.h>
#include <stdint.h>

/* Holds one octet in its low 8 bits, however wide it is. */
#ifndef SF_OCTET
#define SF_OCTET unsigned char
#endif
typedef SF_OCTET sf_octet;

/* The most octets in a frame of n floats. */
#define SF_FRAME_SIZE(n) (4 * (n) + 7 + (4 * (n) + 5) / 254)

typedef struct {
    uint16_t counter;
} sf_sender;

/* Writes one frame and returns its length in octets. */
size_t sf_encode(sf_sender *sender, const float *values, size_t count, sf_octet *frame);

#endif
