AC_PREREQ([2.69])
AC_INIT([gempool], [0.1.0])
AC_CONFIG_SRCDIR([include/gempool.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG

AC_CHECK_SIZEOF([void *])
AS_IF([test "$ac_cv_sizeof_void_p" -lt 8],
      [AC_MSG_ERROR([gempool needs a 64-bit system: an object handle holds a 64-bit id])])

AC_CHECK_FUNC([_dl_find_object], [],
              [AC_MSG_ERROR([gempool needs glibc 2.35 or later: it saves stacks with _dl_find_object])])

AC_DEFUN([GEMPOOL_NEED],
         [PKG_CHECK_MODULES([$1], [$2], [], [AC_MSG_ERROR([$2 is missing: install the package $3])])])
GEMPOOL_NEED([TALLOC], [talloc], [libtalloc-dev])
GEMPOOL_NEED([FCGI], [fcgi], [libfcgi-dev])
GEMPOOL_NEED([JANSSON], [jansson], [libjansson-dev])
GEMPOOL_NEED([DW], [libdw], [libdw-dev])
GEMPOOL_NEED([SODIUM], [libsodium], [libsodium-dev])
GEMPOOL_NEED([ICU], [icu-uc], [libicu-dev])
GEMPOOL_NEED([OPENSSL], [openssl >= 3], [libssl-dev])
GEMPOOL_NEED([CURL], [libcurl >= 7.80], [libcurl4-openssl-dev])
GEMPOOL_NEED([ZLIB], [zlib], [zlib1g-dev])
GEMPOOL_NEED([LUA], [lua5.4 >= 5.4.4], [liblua5.4-dev])
GEMPOOL_NEED([EDIT], [libedit], [libedit-dev])
AC_CHECK_HEADER([libstemmer.h], [], [AC_MSG_ERROR([libstemmer.h is missing: install the package libstemmer-dev])])
AC_CHECK_LIB([csv], [csv_init], [AC_SUBST([CSV_LIBS], [-lcsv])],
             [AC_MSG_ERROR([libcsv is missing: install the package libcsv-dev])])
AC_CHECK_HEADER([bsd/sys/tree.h], [], [AC_MSG_ERROR([bsd/sys/tree.h is missing: install the package libbsd-dev])])
AC_CHECK_LIB([boost_context], [jump_fcontext], [AC_SUBST([CONTEXT_LIBS], [-lboost_context])],
             [AC_MSG_ERROR([Boost.Context is missing: install the package libboost-context-dev])])
AC_CHECK_LIB([db-5.3], [db_env_create], [AC_SUBST([DB_LIBS], [-ldb-5.3])],
             [AC_MSG_ERROR([Berkeley DB 5.3 is missing: install the package libdb5.3-dev])])
AC_CHECK_LIB([db-5.3], [__rep_start_int], [:],
             [AC_MSG_ERROR([this Berkeley DB 5.3 hides its internal functions, which a cluster needs])])
GEMPOOL_NEED([SQLITE], [sqlite3], [libsqlite3-dev])
PKG_CHECK_MODULES([CHECK], [check], [], [AC_MSG_WARN([make check needs the package check])])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors])])
AS_IF([test "$enable_werror" = yes], [AC_SUBST([WERROR], [-Werror])])

AC_ARG_ENABLE([debug], [AS_HELP_STRING([--enable-debug], [audit internal state as it changes, which is slow])])
AS_IF([test "$enable_debug" = yes], [AC_DEFINE([GEMPOOL_DEBUG], [1], [Audit internal state as it changes.])])

AC_CONFIG_FILES([Makefile gempool.pc])
AC_OUTPUT
