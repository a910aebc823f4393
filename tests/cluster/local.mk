check_LTLIBRARIES += libtestcluster.la
libtestcluster_la_SOURCES = \
	tests/cluster/group.c tests/cluster/group.h \
	tests/cluster/network.c tests/cluster/network.h \
	tests/cluster/ordeal.c tests/cluster/ordeal.h

cluster_tests = \
	tests/cluster/chores.test tests/cluster/elections.test \
	tests/cluster/failover.test tests/cluster/hosts.test tests/cluster/members.test
check_PROGRAMS += $(cluster_tests)
TESTS += $(cluster_tests) tests/cluster/remote
EXTRA_DIST += tests/cluster/remote

cluster_libs = libtestcluster.la libtesthistory.la libtestsite.la libtestpeer.la libtestobjects.la libtesthome.la \
	$(DB_CLIENT) libtestmain.la $(JANSSON_LIBS)
tests_cluster_chores_test_SOURCES = tests/cluster/chores.c
tests_cluster_chores_test_LDADD = liblog.la $(cluster_libs)
tests_cluster_elections_test_SOURCES = tests/cluster/elections.c
tests_cluster_elections_test_LDADD = $(cluster_libs)
tests_cluster_failover_test_SOURCES = tests/cluster/failover.c
tests_cluster_failover_test_LDADD = $(cluster_libs)
tests_cluster_hosts_test_SOURCES = tests/cluster/hosts.c
tests_cluster_hosts_test_LDADD = $(cluster_libs)
tests_cluster_members_test_SOURCES = tests/cluster/members.c
tests_cluster_members_test_LDADD = $(cluster_libs)
