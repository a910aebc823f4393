/* gempool-gem, which the gempool command starts. */
#include "fcgi-worker/gem/gem.h"

int main(int count, char **arguments)
{
    return gempool_private_gem_main(count, arguments, NULL);
}
