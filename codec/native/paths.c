#include "paths.h"

#include "lookahead.h"

/* Hides how an address was made, so that the loads from it share one base register. */
INLINE const uint8_t *one_register(const uint8_t *address) {
    __asm__("" : "+r"(address));
    return address;
}

#ifdef __x86_64__
#include <immintrin.h>

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f")))
#define VECTOR 64
#define REGISTERS 32
#include "lanes.h"

#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR 32
#define REGISTERS 16
#include "lanes.h"

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define Vector __m512i
#define INTRINSIC(name) _mm512_##name
#include "affine.h"

#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,gfni")))
#define Vector __m256i
#define INTRINSIC(name) _mm256_##name
#include "affine.h"
#endif

#define NAMED(name) name##_baseline
#define TARGET
#define VECTOR 16
#ifdef __aarch64__
#define REGISTERS 32
#else
#define REGISTERS 16
#endif
#include "lanes.h"

Path usable_paths[6];

/* With GFNI, a path that leaves it out is listed too, as other processors run that one. */
void paths_init(void) {
    Path *next = usable_paths;
#ifdef __x86_64__
    bool gfni = __builtin_cpu_supports("gfni");
    if (__builtin_cpu_supports("avx512f")) {
        bool affine = gfni && __builtin_cpu_supports("avx512bw");
        *next++ = (Path){"avx512", run_avx512, 4, affine ? run_affine_avx512 : NULL, 4};
        if (affine) *next++ = (Path){"avx512-xor", run_avx512, 4};
    }
    if (__builtin_cpu_supports("avx2")) {
        *next++ = (Path){"avx2", run_avx2, 2, gfni ? run_affine_avx2 : NULL, 11};
        if (gfni) *next++ = (Path){"avx2-xor", run_avx2, 2};
    }
#endif
    *next = (Path){"baseline", run_baseline, 2};
}

const Path *path_named(const char *name) {
    for (const Path *path = usable_paths; path->name; path++)
        if (!strcmp(path->name, name)) return path;
    return NULL;
}
