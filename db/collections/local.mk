pkginclude_HEADERS += include/gempool/collection.h include/gempool/query.h

# One archive with db/objects, which calls the rules that are here.
libobjects_la_SOURCES += \
	db/collections/access.c db/collections/access.h \
	db/collections/adoption.c \
	db/collections/advice.c db/collections/advice.h \
	db/collections/change.c db/collections/change.h \
	db/collections/conditions.c db/collections/conditions.h \
	db/collections/csv.c db/collections/csv.h \
	db/collections/declaration.c db/collections/declaration.h \
	db/collections/delete.c \
	db/collections/draft_steps.h \
	db/collections/fields.c db/collections/fields.h \
	db/collections/loads.c db/collections/loads.h \
	db/collections/merge.c \
	db/collections/occurrences.c db/collections/occurrences.h \
	db/collections/own.c db/collections/own.h \
	db/collections/plan.c db/collections/plan.h \
	db/collections/prepare.c db/collections/prepare.h \
	db/collections/problems.c db/collections/problems.h \
	db/collections/query.c db/collections/query.h \
	db/collections/records.c db/collections/records.h \
	db/collections/rules.c \
	db/collections/run.c db/collections/run.h \
	db/collections/search.c db/collections/search.h \
	db/collections/search_text.c db/collections/search_text.h \
	db/collections/services.h \
	db/collections/snippet.c \
	db/collections/stored.c db/collections/stored.h \
	db/collections/streams.c db/collections/streams.h \
	db/collections/time_text.c db/collections/time_text.h \
	db/collections/totals.c \
	db/collections/values.c db/collections/values.h \
	db/collections/wanted.c
libobjects_la_LIBADD = $(JANSSON_LIBS) $(SODIUM_LIBS) -lm
