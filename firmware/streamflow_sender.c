#include "streamflow_sender.h"

#define SF_VERSION 1u

typedef struct {
    sf_octet *frame;
    size_t code; /* where the length of the current run of non-zero octets goes */
    size_t end;
    uint16_t crc;
} writer;

static void stuff(writer *w, unsigned octet) {
    if (octet != 0) w->frame[w->end++] = (sf_octet)octet;
    if (octet == 0 || w->end - w->code == 255) {
        w->frame[w->code] = (sf_octet)(w->end - w->code);
        w->code = w->end++;
    }
}

/* Shifts and masks only: sizeof and pointer casts count 16-bit words on a C2000. */
static void put(writer *w, uint32_t value, unsigned octets) {
    for (; octets > 0; --octets, value >>= 8) {
        const unsigned octet = (unsigned)(value & 0xFFu);
        unsigned x = ((w->crc >> 8) ^ octet) & 0xFFu;
        x ^= x >> 4;
        w->crc = (uint16_t)((((unsigned)w->crc << 8) ^ (x << 12) ^ (x << 5) ^ x) & 0xFFFFu);
        stuff(w, octet);
    }
}

size_t sf_encode(sf_sender *sender, const float *values, size_t count, sf_octet *frame) {
    writer w;
    size_t i;
    w.frame = frame;
    w.code = 0;
    w.end = 1;
    w.crc = 0xFFFFu;

    put(&w, SF_VERSION, 1);
    put(&w, sender->counter++, 2);
    for (i = 0; i < count; ++i) {
        union {
            float real;
            uint32_t bits;
        } value;
        value.real = values[i];
        put(&w, value.bits, 4);
    }
    put(&w, w.crc, 2);

    frame[w.code] = (sf_octet)(w.end - w.code);
    frame[w.end++] = 0;
    return w.end;
}
