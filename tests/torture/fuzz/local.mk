# libFuzzer needs clang, and every object instrumented. So the fuzzers have objects and rules of their own.
FUZZ_CC = clang
FUZZ_CFLAGS = -std=c11 -pthread -O1 -gline-tables-only -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all

fuzz_names = cookies fastcgi forms import multipart templates wire
fuzz_programs = $(fuzz_names:%=fuzzers/%)
fuzz_objects = $(patsubst %.c,fuzzers/objects/%.o,$(filter-out %/main.c,$(filter %.c,$(1))))
fuzz_core = $(libcore_la_SOURCES) $(libwire_la_SOURCES)
fuzz_client = $(fuzz_core) $(libsession_la_SOURCES) $(libtransaction_la_SOURCES) $(libobjects_la_SOURCES) \
	$(libtext_la_SOURCES)

fuzzers/objects/%.o: %.c
	@$(MKDIR_P) $(@D)
	$(AM_V_CC)$(FUZZ_CC) $(DEFS) $(AM_CPPFLAGS) $(CPPFLAGS) $(FUZZ_CFLAGS) -MMD -MP -c -o $@ $<
-include $(shell find fuzzers/objects -name '*.d' 2>/dev/null)

fuzzers/cookies fuzzers/forms fuzzers/multipart: $(call fuzz_objects,$(libhttp_la_SOURCES) $(fuzz_client))
fuzzers/fastcgi: $(call fuzz_objects,$(libfastcgi_la_SOURCES) $(fuzz_core))
fuzzers/import: $(call fuzz_objects,$(libexport_la_SOURCES) $(fuzz_client))
fuzzers/templates: $(call fuzz_objects,$(libtemplates_la_SOURCES) $(libhttp_la_SOURCES) $(fuzz_client))
fuzzers/wire: $(call fuzz_objects,$(filter db/stone/%,$(gempool_stone_SOURCES)) \
	$(libstore_la_SOURCES) $(libdisk_la_SOURCES) $(fuzz_core))

$(fuzz_programs): fuzzers/%: fuzzers/objects/tests/torture/fuzz/%.o fuzzers/objects/tests/torture/fuzz/fuzz.o
	$(AM_V_CCLD)$(FUZZ_CC) $(FUZZ_CFLAGS) -Wl,--as-needed,--wrap=_exit -o $@ $^ \
		$(TALLOC_LIBS) $(JANSSON_LIBS) $(SODIUM_LIBS) $(FCGI_LIBS) $(DB_LIBS)

.PHONY: fuzzers clean-fuzzers
fuzzers: $(fuzz_programs)

clean-local: clean-fuzzers
clean-fuzzers:
	rm -rf fuzzers

EXTRA_DIST += \
	tests/torture/fuzz/cookies.c \
	tests/torture/fuzz/fastcgi.c \
	tests/torture/fuzz/forms.c \
	tests/torture/fuzz/fuzz.c tests/torture/fuzz/fuzz.h \
	tests/torture/fuzz/import.c \
	tests/torture/fuzz/multipart.c \
	tests/torture/fuzz/seeds \
	tests/torture/fuzz/templates.c \
	tests/torture/fuzz/wire.c
