#include "paths.h"

/* Hides how an address was made, so that the loads from it share one base register. */
INLINE const uint8_t *one_register(const uint8_t *address) {
    __asm__("" : "+r"(address));
    return address;
}

#ifdef __x86_64__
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

static const Path paths[] = {
#ifdef __x86_64__
    {"avx512", run_avx512},
    {"avx2", run_avx2},
#endif
    {"baseline", run_baseline},
    {0},
};

const Path *usable_paths(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2")) return paths + 2;
    if (!__builtin_cpu_supports("avx512f")) return paths + 1;
#endif
    return paths;
}

const Path *path_named(const char *name) {
    for (const Path *path = usable_paths(); path->name; path++)
        if (!strcmp(path->name, name)) return path;
    return NULL;
}
