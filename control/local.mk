# The settings files, apart so that their tests can link them.
noinst_LTLIBRARIES += libregistry.la
libregistry_la_SOURCES = \
	control/conf.c control/conf.h \
	control/custody.c control/custody.h \
	control/failure.c control/failure.h \
	control/files.c control/files.h \
	control/registry.c control/registry.h \
	control/setting_values.c control/setting_values.h \
	control/settings.c control/settings.h \
	control/sockets.c control/sockets.h \
	control/text.c control/text.h
libregistry_la_LIBADD = $(JANSSON_LIBS) $(INIH_LIBS)

bin_PROGRAMS += gempool
gempool_SOURCES = \
	control/account.c control/account.h \
	control/client.c control/client.h \
	control/collect.c \
	control/command.h \
	control/commands.c \
	control/inquiries.c \
	control/interactive.c control/interactive.h \
	control/lifecycle.c \
	control/listener.c control/listener.h \
	control/main.c \
	control/nginx.c control/nginx.h \
	control/nginx_workers.c control/nginx_workers.h \
	control/pidfile.c control/pidfile.h \
	control/process.c control/process.h \
	control/project.c control/project.h \
	control/register.c \
	control/scripts.c control/scripts.h \
	control/serve.c \
	control/siblings.c control/siblings.h \
	control/snapshot.c control/snapshot.h \
	control/status.c \
	control/supervisor/caller.c control/supervisor/caller.h \
	control/supervisor/child.c control/supervisor/child.h \
	control/supervisor/job.c control/supervisor/job.h \
	control/supervisor/post.c control/supervisor/post.h \
	control/supervisor/readiness.c control/supervisor/readiness.h \
	control/supervisor/relay.c control/supervisor/relay.h \
	control/supervisor/rollout.c \
	control/supervisor/stone.c control/supervisor/stone.h \
	control/supervisor/supervisor.c control/supervisor/supervisor.h \
	control/templates.c control/templates.h
nodist_gempool_SOURCES = control/nginx-templates.c
gempool_LDADD = libregistry.la $(DB_CLIENT)

nginx_templates = \
	nginx/location.conf.in \
	nginx/locations.conf.in \
	nginx/proxies.conf.in \
	nginx/site.conf.in \
	nginx/standalone.conf.in \
	nginx/static.conf.in \
	nginx/upstream.conf.in
EXTRA_DIST += $(nginx_templates) nginx/Dockerfile nginx/Dockerfile.dockerignore nginx/compose.yaml nginx/container-start
CLEANFILES += control/nginx-templates.c

as_c_string = sed -e 's/[\\"?]/\\&/g' -e 's/.*/    "&\\n"/'

# nginx/NAME.conf.in becomes the string template_NAME.
control/nginx-templates.c: $(nginx_templates)
	$(AM_V_GEN)$(MKDIR_P) control && for file in $(nginx_templates); do \
		echo "const char template_`basename $$file .conf.in`[] ="; \
		$(as_c_string) "$(srcdir)/$$file" || exit 1; \
		echo ';'; \
	done >$@.tmp && mv $@.tmp $@

include control/cluster/local.mk
include control/data/local.mk
include control/monitor/local.mk
include control/shell/local.mk
