bin_PROGRAMS += gempool
gempool_SOURCES =
gempool_LDADD = libregistry.la $(DB_CLIENT)

as_c_string = sed -e 's/[\\"?]/\\&/g' -e 's/.*/    "&\\n"/'

include control/backup/local.mk
include control/base/local.mk
include control/cluster/local.mk
include control/commands/local.mk
include control/config/local.mk
include control/data/local.mk
include control/disk/local.mk
include control/load/local.mk
include control/log/local.mk
include control/monitor/local.mk
include control/nginx/local.mk
include control/shell/local.mk
include control/supervisor/local.mk
