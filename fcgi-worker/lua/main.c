/* gempool-lua-gem, which the gempool command starts for an application in Lua. */
#include "fcgi-worker/gem/gem.h"
#include "fcgi-worker/lua/pool.h"

int main(int count, char **arguments)
{
    BINDING.pages_use_lua_conventions();
    return gempool_private_gem_main(count, arguments, pool_start);
}
