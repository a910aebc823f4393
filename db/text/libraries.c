/* Loads ICU and libstemmer. */
#include "db/text/libraries.h"

#include <gempool/exception.h>

#include <dlfcn.h>
#include <link.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

enum {
    FAILURE_SIZE = 256
};

static struct icu icu;
static struct stemmers stemmers;
static char icu_failure[FAILURE_SIZE];
static char stemmer_failure[FAILURE_SIZE];

static bool bind_function(void *library, const char *name, void *function)
{
    void *address = dlsym(library, name);

    memcpy(function, &address, sizeof address);
    return address != NULL;
}

#define QUOTED(name) #name
#define BIND_ICU(name) &&bind_function(library, QUOTED(name), (void *)&icu.name)
#define BIND_STEMMER(name) &&bind_function(library, QUOTED(name), (void *)&stemmers.name)

static void load_icu(void)
{
    void *library = dlopen("libicuuc.so." U_ICU_VERSION_SHORT, RTLD_NOW);
    UErrorCode status = U_ZERO_ERROR;

    if (!(library != NULL ICU_FUNCTIONS(BIND_ICU))) {
        snprintf(icu_failure, sizeof icu_failure, "%s", dlerror());
        return;
    }
    icu.case_map = icu.ucasemap_open("", U_FOLD_CASE_DEFAULT, &status);
    icu.folder = icu.unorm2_getNFKCCasefoldInstance(&status);
    icu.decomposer = icu.unorm2_getNFDInstance(&status);
    icu.composer = icu.unorm2_getNFCInstance(&status);
    if (U_FAILURE(status))
        snprintf(icu_failure, sizeof icu_failure, "its data gives the error %d", (int)status);
}

const struct icu *icu_library(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, load_icu);
    if (icu_failure[0] != '\0')
        gem_raise(GEM_ERROR, "ICU cannot be loaded: %s", icu_failure);
    return &icu;
}

static void add_to_build(const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        stemmers.build = (stemmers.build ^ bytes[i]) * 16777619U;
}

/* Hashes the library's notes, which have its build id, and in case it has none the sizes of its segments. */
static int identify_build(struct dl_phdr_info *object, size_t size, void *data)
{
    const struct link_map *library = data;

    (void)size;
    if (object->dlpi_addr != library->l_addr)
        return 0;
    for (const ElfW(Phdr) *each = object->dlpi_phdr; each < object->dlpi_phdr + object->dlpi_phnum; each++) {
        add_to_build((const uint8_t *)&each->p_filesz, sizeof each->p_filesz);
        if (each->p_type == PT_NOTE) /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
            add_to_build((const uint8_t *)(object->dlpi_addr + each->p_vaddr), each->p_filesz);
    }
    return 1;
}

static void load_stemmers(void)
{
    void *library = dlopen("libstemmer.so.0", RTLD_NOW);
    struct link_map *map;

    if (library == NULL)
        library = dlopen("libstemmer.so.0d", RTLD_NOW); /* Debian's name for it */
    if (library != NULL STEMMER_FUNCTIONS(BIND_STEMMER) &&
        dlinfo(library, RTLD_DI_LINKMAP, (void *)&map) == 0)
        dl_iterate_phdr(identify_build, map);
    else
        snprintf(stemmer_failure, sizeof stemmer_failure, "%s", dlerror());
}

const struct stemmers *stemmer_library(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, load_stemmers);
    if (stemmer_failure[0] != '\0')
        gem_raise(GEM_ERROR, "libstemmer cannot be loaded: %s", stemmer_failure);
    return &stemmers;
}
