/* Root hands a home to its user, and other users stay out. nobody runs the home; www-data is a neighbour. */
#include <pwd.h>
#include <signal.h>

#include "tests/deploy/host.h"

#define COPY(home, ...) TEST_RUN(site_file("bin/gempool"), "--home", (home)->path, __VA_ARGS__)
#define COPY_OK(home, ...) test_succeeded(COPY(home, __VA_ARGS__), #__VA_ARGS__)
#define AS_NEIGHBOUR(...) RUN_AS("www-data", "www-data", __VA_ARGS__)

/* The build tree may be closed to other users, so these tests run a copy of the programs. */
static struct test_home *new_home(void)
{
    struct test_home *home = test_home_new();

    open_test_folder();
    SHELL("cd '%s'; bin='%s'; mkdir \"$bin\"; cp -P .libs/libgempool.so* examples/.libs/bank.so \"$bin\"; "
          "for name in gempool gempool-gem gempool-stone; do "
          "if [ -e .libs/$name ]; then cp .libs/$name \"$bin\"; else cp $name \"$bin\"; fi; done; "
          "chmod -R a+rX \"$bin\"",
          test_built("."), site_file("bin"));
    setenv("LD_LIBRARY_PATH", site_file("bin"), 1);
    home->first_port = test_free_ports(1);
    return home;
}

static struct test_outcome enrol(const struct test_home *home, const char *setting)
{
    return COPY(home, "register", "bank", "--app", site_file("bin/bank.so"), "--ports",
                number(home->first_port), "--set", setting);
}

static struct test_home *home_of_nobody(void)
{
    struct test_home *home = new_home();

    test_succeeded(enrol(home, "user=nobody"), "register");
    return home;
}

static void set_user(const struct test_home *home, const char *user)
{
    test_write_file(test_format("%s/stone.conf", home->path), test_format("user = %s\n", user));
}

static char *count(const struct test_home *home)
{
    return peer_ask(peer_connect(home->first_port), site_request("POST /counter", NULL));
}

static void assert_nobodys(pid_t pid)
{
    const struct passwd *user = getpwnam("nobody");
    const char *status = test_read_file(test_format("/proc/%d/status", (int)pid));

    ASSERT_CONTAINS(status, replaced("Uid:\t#\t#\t#\t#\n", "#", number((int)user->pw_uid)));
    ASSERT_CONTAINS(status, replaced("Gid:\t#\t#\t#\t#\n", "#", number((int)user->pw_gid)));
    ASSERT_CONTAINS(status, test_format("Groups:\t%u \n", user->pw_gid));
    ASSERT_CONTAINS(status, "CapPrm:\t0000000000000000\n");
}

static void assert_all_nobodys(const struct test_home *home)
{
    assert_nobodys(test_home_pid(home, "supervisor"));
    assert_nobodys(test_home_pid(home, "stone"));
    assert_nobodys(test_home_pid(home, "bank-maintenance"));
    assert_nobodys(bank_gem(home, 0));
    ck_assert_str_eq(SHELL("find '%s' -ignore_readdir_race ! -user nobody", home->path), "");
}

START_TEST(every_process_and_file_is_the_users)
{
    const struct test_home *home = home_of_nobody();

    ck_assert_str_eq(test_read_file(test_format("%s/stone.conf", home->path)), "user = nobody\n");
    COPY_OK(home, "start");
    ASSERT_CONTAINS(count(home), "{\"value\":1}");
    assert_all_nobodys(home);

    pid_t gem = bank_gem(home, 0);
    kill(gem, SIGKILL);
    WAIT_UNTIL(bank_gem(home, 0) != gem && bank_gem(home, 0) != 0);
    COPY_OK(home, "register", "bank", "--set", "body-limit=2M");
    COPY_OK(home, "restart");
    COPY_OK(home, "verify");
    COPY_OK(home, "status");
    assert_all_nobodys(home);
}
END_TEST

START_TEST(root_can_still_look_after_the_data)
{
    const struct test_home *home = home_of_nobody();
    const char *backup = site_file("backups/first");

    SHELL("install -d -o nobody '%s'", site_file("backups"));
    COPY_OK(home, "start");
    count(home);
    ASSERT_CONTAINS(COPY_OK(home, "metrics"), "gempool_");
    COPY_OK(home, "backup", backup);
    count(home);
    test_write_file(site_file("export"), COPY_OK(home, "export"));
    COPY_OK(home, "stop");
    WAIT_UNTIL(test_home_pid(home, "supervisor") == 0);

    COPY_OK(home, "restore", backup, "--replace");
    SHELL("cd '%s'; chmod 600 export; bin/gempool --home '%s' import - --replace <export", test_folder(),
          home->path);
    COPY_OK(home, "start");
    ASSERT_CONTAINS(count(home), "{\"value\":3}");
    assert_all_nobodys(home);
}
END_TEST

START_TEST(commands_that_stay_in_the_foreground_drop_root_too)
{
    struct test_home *home = home_of_nobody();
    const char *port = number(home->first_port);
    const char *const commands[][4] = {{"start", "--foreground"},
                                       {"run", "bank", port},
                                       {"serve", site_file("bin/bank.so"), "--listen=127.0.0.1:0"}};
    const char *const *words = commands[_i];
    struct test_process process = test_spawn((const char *const[]){
        site_file("bin/gempool"), "--home", home->path, words[0], words[1], words[2], NULL});

    WAIT_UNTIL(bank_gem(home, 0) != 0);
    ASSERT_CONTAINS(count(home), "{\"value\":1}");
    assert_nobodys(process.pid);
    assert_nobodys(bank_gem(home, 0));
    assert_nobodys(test_home_pid(home, "stone"));
    if (strcmp(words[0], "serve") == 0) {
        WAIT_UNTIL(test_home_pid(home, "bank.nginx/nginx") != 0);
        assert_nobodys(test_home_pid(home, "bank.nginx/nginx"));
    }
    kill(process.pid, SIGTERM);
    test_succeeded(test_finish(process), words[0]);
}
END_TEST

START_TEST(a_home_that_root_has_used_is_handed_over_once_it_stops)
{
    const struct test_home *home = new_home();

    test_succeeded(enrol(home, "body-limit=1M"), "register");
    COPY_OK(home, "start");
    count(home);
    set_user(home, "nobody");
    ASSERT_FAILS(COPY(home, "restart"), 1, "is running as root, and the setting user is nobody");
    COPY_OK(home, "status");
    COPY_OK(home, "stop");
    WAIT_UNTIL(test_home_pid(home, "supervisor") == 0);

    test_write_file(site_file("outside"), "");
    ck_assert_int_eq(symlink(site_file("outside"), test_format("%s/log/link", home->path)), 0);
    COPY_OK(home, "start");
    ASSERT_CONTAINS(count(home), "{\"value\":2}");
    assert_all_nobodys(home);
    ck_assert_str_eq(SHELL("stat -c %%U '%s'", site_file("outside")), "root\n");
}
END_TEST

START_TEST(the_owner_not_the_file_decides_who_root_becomes)
{
    const struct test_home *home = home_of_nobody();

    set_user(home, "root");
    ASSERT_FAILS(COPY(home, "start"), 1, "the setting user is root, but this runs as nobody");
    set_user(home, "");
    COPY_OK(home, "start");
    assert_all_nobodys(home);
}
END_TEST

START_TEST(a_folder_is_not_given_away_by_mistake)
{
    struct test_home *home = new_home();
    const char *folder = home->path;

    ASSERT_FAILS(enrol(home, "user=no-such-user"), 1, "there is no such user");
    ck_assert_int_ne(access(folder, F_OK), 0);
    SHELL("mkdir -m 700 '%s'; touch '%s/.profile'", folder, folder);
    ASSERT_FAILS(enrol(home, "user=nobody"), 1, "also holds .profile");
    home->path = test_format("%s/inner", folder);
    ASSERT_FAILS(enrol(home, "user=nobody"), 1, "nobody, who cannot reach");
    ck_assert_str_eq(SHELL("find '%s' ! -user root", folder), "");
}
END_TEST

START_TEST(root_does_not_stay_root_on_a_path_that_another_user_controls)
{
    struct test_home *home = new_home();
    static const char *const paths[] = {"theirs/link", "theirs/roots", "their-link", "our-link"};

    SHELL("cd '%s'; install -d -o nobody theirs; mkdir ours theirs/roots; ln -s ../ours theirs/link; "
          "ln -s ours their-link; chown -h nobody their-link; ln -s theirs/roots our-link; ln -s ours safe",
          test_folder());
    for (size_t i = 0; i < sizeof paths / sizeof *paths; i++) {
        home->path = site_file(paths[i]);
        ASSERT_FAILS(enrol(home, "body-limit=1M"), 1, "belongs to another user");
    }
    ck_assert_str_eq(SHELL("cd '%s'; find ours theirs/roots -mindepth 1", test_folder()), "");

    home->path = site_file("safe");
    test_succeeded(enrol(home, "body-limit=1M"), "register");
    home->path = site_file("theirs/new/home");
    test_succeeded(enrol(home, "body-limit=1M"), "register");
    ck_assert_str_eq(SHELL("find '%s' ! -user nobody", site_file("theirs/new")), "");
}
END_TEST

START_TEST(sockets_do_not_go_where_a_neighbour_could_replace_them)
{
    const struct test_home *home = new_home();

    test_succeeded(enrol(home, bind_to_sockets()), "register");
    SHELL("install -d -g www-data -m 2770 '%s'", socket_folder());
    ASSERT_FAILS(COPY(home, "start"), 1, "run `chmod go-w`");
    SHELL("install -d -o www-data -m 755 '%s'; mkdir '%s/inner'", socket_folder(), socket_folder());
    COPY_OK(home, "register", "bank", "--set", test_format("%s/inner", bind_to_sockets()));
    ASSERT_FAILS(COPY(home, "start"), 1, "sockets is theirs");
}
END_TEST

/* Connecting to a socket takes leave to write it. */
static const char *open_to_neighbour(const char *folder)
{
    const char *script =
        "for path; do if [ -r \"$path\" ] || [ -w \"$path\" ]; then echo \"$path\"; fi; done";

    ASSERT_CONTAINS(SHELL("find '%s' -mindepth 1", folder), folder);
    return SHELL("find '%s' -mindepth 1 -ignore_readdir_race -exec setpriv --reuid www-data --regid www-data "
                 "--clear-groups sh -c '%s' sh {} +",
                 folder, script);
}

START_TEST(a_neighbour_reaches_neither_the_stone_nor_the_data)
{
    const struct test_home *home = new_home();
    const char *backup = site_file("backups/first");

    /* The worst that a careless operator does: folders made by hand, and no umask. */
    umask(0);
    SHELL("mkdir -m 755 '%s'; cd '%s'; mkdir data run log servers; mkdir ../backups; chown -R nobody .",
          home->path, home->path);
    test_succeeded(enrol(home, "app.secret=hush"), "register");
    COPY_OK(home, "start");
    count(home);
    COPY_OK(home, "backup", backup);
    ck_assert_str_eq(open_to_neighbour(home->path), "");
    ck_assert_str_eq(open_to_neighbour(backup), "");
    ASSERT_FAILS(AS_NEIGHBOUR(site_file("bin/gempool"), "--home", home->path, "sessions"), 1,
                 "belongs to nobody, and www-data may not open it");
    ASSERT_FAILS(AS_NEIGHBOUR(site_file("bin/gempool"), "--home", home->path, "stop"), 1, "may not open it");
    ASSERT_CONTAINS(count(home), "{\"value\":2}");
}
END_TEST

START_TEST(only_the_web_servers_group_reaches_the_sockets)
{
    struct test_home *home = home_of_nobody();
    const char *socket = test_format("%s/bank-%d.sock", socket_folder(), home->first_port);

    SHELL("install -d -o nobody '%s'", socket_folder());
    COPY_OK(home, "register", "bank", "--set", bind_to_sockets(), "--set", "socket-group=www-data");
    ASSERT_FAILS(COPY(home, "start"), 1, "give it the folder, with mode 2750");
    SHELL("install -d -o nobody -g www-data -m 2750 '%s'", socket_folder());
    COPY_OK(home, "start");
    ck_assert_int_eq(AS_NEIGHBOUR("test", "-w", socket).status, 0);
    ck_assert_int_eq(RUN_AS("daemon", "daemon", "test", "-w", socket).status, 1);
}
END_TEST

START_TEST(an_ordinary_user_can_name_only_themselves)
{
    const struct test_home *home = home_with(BANK, 1);

    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "user=root"), 1, "the setting user is root");
    GEMPOOL_OK(home, "register", "bank", "--set", test_format("user=%u", getuid()));
    GEMPOOL_OK(home, "start");
    ASSERT_CONTAINS(count(home), "{\"value\":1}");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/accounts");
    TCase *tests = test_case(suite, "accounts");

    if (!can_change_user("dropping privileges, and what other users can reach")) {
        tcase_add_test(tests, an_ordinary_user_can_name_only_themselves);
        return suite;
    }
    tcase_add_test(tests, every_process_and_file_is_the_users);
    tcase_add_test(tests, root_can_still_look_after_the_data);
    tcase_add_loop_test(tests, commands_that_stay_in_the_foreground_drop_root_too, 0, 3);
    tcase_add_test(tests, a_home_that_root_has_used_is_handed_over_once_it_stops);
    tcase_add_test(tests, the_owner_not_the_file_decides_who_root_becomes);
    tcase_add_test(tests, a_folder_is_not_given_away_by_mistake);
    tcase_add_test(tests, root_does_not_stay_root_on_a_path_that_another_user_controls);
    tcase_add_test(tests, sockets_do_not_go_where_a_neighbour_could_replace_them);
    tcase_add_test(tests, a_neighbour_reaches_neither_the_stone_nor_the_data);
    tcase_add_test(tests, only_the_web_servers_group_reaches_the_sockets);
    return suite;
}
