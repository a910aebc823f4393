gempool_SOURCES += \
	control/commands/account.c control/commands/account.h \
	control/commands/commands.h \
	control/commands/interactive.c control/commands/interactive.h \
	control/commands/lifecycle.c \
	control/commands/main.c \
	control/commands/nginx_config.c \
	control/commands/project.c control/commands/project.h \
	control/commands/register.c \
	control/commands/serve.c \
	control/commands/table.c
