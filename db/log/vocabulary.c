/* Keeps the words in a Bloom filter, and finds those of compiled code in its read-only segments. */
#include "db/log/vocabulary.h"

#include <link.h>
#include <stdatomic.h>

enum {
    BIT_WIDTH = 20,
    PROBES = 3,
    SHORTEST_CONSTANT = 3
};

static _Atomic uint64_t bits[(1 << BIT_WIDTH) / 64];

static bool is_in_word(uint8_t byte)
{
    return (byte >= '0' && byte <= '9') || ((byte | ' ') >= 'a' && (byte | ' ') <= 'z') || byte >= 0x80;
}

struct slice word_take(struct slice *text)
{
    size_t start = 0;

    while (start < text->size && !is_in_word(text->data[start]))
        start++;

    size_t end = start;
    while (end < text->size && is_in_word(text->data[end]))
        end++;

    struct slice word = {text->data + start, end - start};
    *text = (struct slice){text->data + end, text->size - end};
    return word;
}

static uint32_t bit_of(struct slice word, int probe)
{
    uint64_t hash = 0xcbf29ce484222325;

    for (size_t at = 0; at < word.size; at++)
        hash = (hash ^ word.data[at]) * 0x100000001b3;
    hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
    return (uint32_t)(hash >> (64 - (probe + 1) * BIT_WIDTH)) & ((1U << BIT_WIDTH) - 1);
}

static bool is_control(uint8_t byte)
{
    return byte < ' ' && byte != '\n' && byte != '\r' && byte != '\t';
}

static bool is_number(struct slice word)
{
    while (word.size > 0 && word.data[word.size - 1] >= '0' && word.data[word.size - 1] <= '9')
        word.size--;
    return word.size == 0;
}

void vocabulary_add(const void *bytes, size_t size)
{
    struct slice text = {bytes, size};

    for (size_t at = 0; at < size; at++) {
        if (is_control(text.data[at]))
            return;
    }
    while (text.size > 0) {
        struct slice word = word_take(&text);
        for (int probe = 0; probe < PROBES && !is_number(word); probe++) {
            uint32_t bit = bit_of(word, probe);
            bits[bit / 64] |= UINT64_C(1) << bit % 64;
        }
    }
}

bool vocabulary_has(struct slice word)
{
    for (int probe = 0; probe < PROBES; probe++) {
        uint32_t bit = bit_of(word, probe);
        if ((bits[bit / 64] >> bit % 64 & 1) == 0)
            return false;
    }
    return true;
}

/* AddressSanitizer puts forbidden zones between the constants. */
__attribute__((no_sanitize_address)) static void add_constants(const uint8_t *segment, size_t size)
{
    uint8_t constant[1024];
    size_t used = 0;

    for (size_t at = 0; at < size; at++) {
        if (segment[at] == '\0' && used >= SHORTEST_CONSTANT)
            vocabulary_add(constant, used);
        if (is_control(segment[at]) || used == sizeof constant)
            used = 0;
        else
            constant[used++] = segment[at];
    }
}

static int add_object(struct dl_phdr_info *object, size_t size, void *module)
{
    const char *name = object->dlpi_name;
    bool wanted = name[0] == '\0' || strcmp(name, module) == 0 || strstr(name, "/libgempool.") != NULL ||
                  strstr(name, "/liblua") != NULL || strstr(name, "/libc.") != NULL;
    int read_only = 0;

    (void)size;
    for (int i = 0; i < object->dlpi_phnum; i++)
        read_only += object->dlpi_phdr[i].p_type == PT_LOAD && object->dlpi_phdr[i].p_flags == PF_R;
    for (int i = 0; wanted && i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        /* Some linkers put the constants in one segment with the instructions. */
        if (segment->p_type == PT_LOAD &&
            (segment->p_flags == PF_R || (segment->p_flags == (PF_R | PF_X) && read_only == 0)))
            add_constants((const uint8_t *)(object->dlpi_addr + segment->p_vaddr), /* NOLINT */
                          segment->p_filesz);
    }
    return 0;
}

void vocabulary_add_loaded_code(const char *module)
{
    static atomic_bool added;

    if (!atomic_exchange(&added, true))
        dl_iterate_phdr(add_object, (void *)module);
}
