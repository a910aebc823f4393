-- Stands for a system module that makes a global as it loads, as lfs does.
rawset(_G, "installed", "yes")
