gempool_SOURCES += \
	control/nginx/config.c control/nginx/config.h \
	control/nginx/private.c control/nginx/private.h \
	control/nginx/workers.c control/nginx/workers.h
nodist_gempool_SOURCES = control/nginx/templates.c

nginx_templates = \
	nginx/location.conf.in \
	nginx/locations.conf.in \
	nginx/proxies.conf.in \
	nginx/site.conf.in \
	nginx/standalone.conf.in \
	nginx/static.conf.in \
	nginx/upstream.conf.in
EXTRA_DIST += $(nginx_templates) nginx/Dockerfile nginx/Dockerfile.dockerignore nginx/compose.yaml nginx/container-start
CLEANFILES += control/nginx/templates.c

# nginx/NAME.conf.in becomes the string template_NAME.
control/nginx/templates.c: $(nginx_templates)
	$(AM_V_GEN)$(MKDIR_P) control/nginx && for file in $(nginx_templates); do \
		echo "const char template_`basename $$file .conf.in`[] ="; \
		$(as_c_string) "$(srcdir)/$$file" || exit 1; \
		echo ';'; \
	done >$@.tmp && mv $@.tmp $@
