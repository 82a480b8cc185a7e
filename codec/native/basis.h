/* Linear algebra on headers, over the field GF(2)[x]/(1 + x + ... + x^(L-1)). */
#ifndef SHIFTCAST_BASIS_H
#define SHIFTCAST_BASIS_H

#include "ring.h"

/* A row packs 64/L components into each word, so that one word operation acts on all of them. */
typedef struct {
    int length, size; /* L and omega */
    int per_word;
    int words;    /* always even: rows are handled two words at a time */
    uint64_t low; /* bit 0 of every component in a word */
    size_t header_size;
} Shape;

#define MAX_WORDS MAX_GENERATION_SIZE

typedef struct {
    uint16_t word, bit;
} Pivot;

/* Rows in reduced echelon form. Words past shape.words follow the row operations but hold no pivot. */
typedef struct {
    Shape shape;
    int width, rank;
    uint64_t *rows;
    Pivot *pivots;
} Basis;

Shape shape_of(int length, int size);

/* The header that a recipe gives on `count` concatenated headers, or on the unit headers if those are NULL. */
void recipe_header(const Shape *shape, const uint8_t *headers, const uint8_t *shifts, size_t count, uint8_t *out);

/* These two return false when memory runs out. */
bool basis_init(Basis *basis, const Shape *shape, int width);
bool basis_copy(Basis *copy, const Basis *basis);
void basis_free(Basis *basis);

bool basis_contains(const Basis *basis, const uint8_t *header);
bool basis_add(Basis *basis, const uint8_t *header);

/* Inverts omega headers in an empty basis of double width; false if they are dependent. */
bool basis_invert(Basis *basis, const uint8_t *headers, uint8_t *inverse);

#endif
