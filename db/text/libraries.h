/* ICU and libstemmer. Each is loaded on first use, so a process that needs neither pays for neither. */
#ifndef DB_TEXT_LIBRARIES_H
#define DB_TEXT_LIBRARIES_H

#include <libstemmer.h>
#include <unicode/ubrk.h>
#include <unicode/ucasemap.h>
#include <unicode/uchar.h>
#include <unicode/unorm2.h>
#include <unicode/ustring.h>
#include <unicode/utext.h>

/* ICU's headers add its major version to each name, here as everywhere. */
#define ICU_FUNCTIONS(X)                                                                                     \
    X(u_charType)                                                                                            \
    X(u_getVersion)                                                                                          \
    X(u_strFromUTF8WithSub)                                                                                  \
    X(u_strToUTF8WithSub)                                                                                    \
    X(ubrk_close)                                                                                            \
    X(ubrk_getRuleStatus)                                                                                    \
    X(ubrk_next)                                                                                             \
    X(ubrk_open)                                                                                             \
    X(ubrk_setUText)                                                                                         \
    X(ucasemap_open)                                                                                         \
    X(ucasemap_utf8FoldCase)                                                                                 \
    X(unorm2_getNFCInstance)                                                                                 \
    X(unorm2_getNFDInstance)                                                                                 \
    X(unorm2_getNFKCCasefoldInstance)                                                                        \
    X(unorm2_normalize)                                                                                      \
    X(utext_close)                                                                                           \
    X(utext_openUTF8)

#define STEMMER_FUNCTIONS(X)                                                                                 \
    X(sb_stemmer_delete) X(sb_stemmer_length) X(sb_stemmer_list) X(sb_stemmer_new) X(sb_stemmer_stem)

#define POINTER_TO(name) __typeof__(name) *name; /* NOLINT(bugprone-macro-parentheses) */

struct icu {
    ICU_FUNCTIONS(POINTER_TO)
    const UCaseMap *case_map;
    const UNormalizer2 *folder; /* of case and of compatibility forms, such as full-width letters */
    const UNormalizer2 *decomposer;
    const UNormalizer2 *composer;
};

struct stemmers {
    STEMMER_FUNCTIONS(POINTER_TO)
    uint32_t build; /* differs between builds of the library, which does not tell its version */
};

/* Any thread may call these. They raise Error if the library cannot be loaded. */
const struct icu *icu_library(void);
const struct stemmers *stemmer_library(void);

#endif
