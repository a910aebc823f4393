/* The store's checksum, which must be Berkeley DB's own, since it stands in for that. */
#include "db/store/checksum.h"

#include <dlfcn.h>
#include <stdlib.h>

#include "tests/support/suite.h"

enum {
    MOST = 4200
};

START_TEST(bytes_of_any_length_and_alignment_have_the_sum_that_berkeley_db_gives_them)
{
    static uint8_t bytes[MOST + 8];
    void *library = dlopen("libdb-5.3.so", RTLD_NOW);
    uint32_t (*theirs)(void *tree, const void *bytes, uint32_t size);
    unsigned seed = 1;

    ck_assert_ptr_nonnull(library);
    *(void **)&theirs = dlsym(library, "__ham_func4");
    ck_assert(theirs != NULL);
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)rand_r(&seed);
    for (uint32_t size = 0; size <= MOST; size++) {
        const uint8_t *start = bytes + size % 7;
        uint32_t expected = theirs(NULL, start, size);
        size_t cut = (size_t)rand_r(&seed) % (size + 1);

        ck_assert_uint_eq(checksum_add(0, start, size), expected);
        ck_assert_uint_eq(checksum_add(checksum_add(0, start, cut), start + cut, size - cut), expected);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/checksum");

    tcase_add_test(test_case(suite, "checksum"),
                   bytes_of_any_length_and_alignment_have_the_sum_that_berkeley_db_gives_them);
    return suite;
}
