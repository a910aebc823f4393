/* Reads statements a line at a time: from a terminal with libedit, and otherwise with no prompts. */
#include <histedit.h>
#include <limits.h>
#include <locale.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "control/shell/shell.h"
#include "db/core/value.h"

enum {
    HISTORY_LINES = 1000
};

struct prompt {
    EditLine *editor; /* NULL without a terminal */
    History *history;
    char history_file[PATH_MAX];
    char *line;
    size_t line_size;
    size_t line_length; /* without a terminal. A line of UTF-16 has NULs */
    char *code;         /* the lines so far */
    bool is_unfinished;
    bool input_ended;
};

static char prompt_text[16];
static volatile sig_atomic_t cancelled;

static char *give_prompt(EditLine *editor)
{
    (void)editor;
    return prompt_text;
}

static void cancel_line(int number)
{
    (void)number;
    cancelled = true;
}

static void open_editor(struct prompt *prompt, const char *home)
{
    HistEvent event;

    setlocale(LC_CTYPE, "");
    snprintf(prompt->history_file, sizeof prompt->history_file, "%s/shell-history", home);
    prompt->history = history_init();
    prompt->editor = prompt->history != NULL ? el_init("gempool", stdin, stdout, stderr) : NULL;
    if (prompt->editor == NULL)
        return;
    history(prompt->history, &event, H_SETSIZE, HISTORY_LINES);
    history(prompt->history, &event, H_SETUNIQUE, 1);
    history(prompt->history, &event, H_LOAD, prompt->history_file);
    el_set(prompt->editor, EL_EDITOR, "emacs");
    el_set(prompt->editor, EL_PROMPT, give_prompt);
    el_set(prompt->editor, EL_HIST, history, prompt->history);
    el_set(prompt->editor, EL_SIGNAL, 1);
    el_set(prompt->editor, EL_BIND, "^R", "em-inc-search-prev", NULL);
    el_set(prompt->editor, EL_BIND, "\\e[3~", "ed-delete-next-char", NULL);
    el_source(prompt->editor, NULL);
    sigaction(SIGINT, &(struct sigaction){.sa_handler = cancel_line}, NULL);
    puts("gempool " PACKAGE_VERSION ". Type help for help, and Ctrl-D to leave.");
}

static void remember(struct prompt *prompt, const char *line)
{
    char *entry = strndup(line, strcspn(line, "\n"));
    HistEvent event;

    if (entry != NULL && entry[strspn(entry, " \t")] != '\0') {
        history(prompt->history, &event, H_ENTER, entry);
        history(prompt->history, &event, H_SAVE, prompt->history_file);
    }
    free(entry);
}

/* NULL at the end of the input, and after Ctrl-C. */
static const char *read_line(struct prompt *prompt)
{
    int size = 0;

    cancelled = false;
    if (prompt->editor == NULL) {
        ssize_t length = getline(&prompt->line, &prompt->line_size, stdin);
        prompt->line_length = length >= 0 ? (size_t)length : 0;
        return length >= 0 ? prompt->line : NULL;
    }
    snprintf(prompt_text, sizeof prompt_text, "%s",
             prompt->is_unfinished         ? "...> "
             : sessions_with_changes() > 0 ? "gem*> "
                                           : "gem> ");

    const char *line = el_gets(prompt->editor, &size);
    if (line != NULL && size > 0) {
        remember(prompt, line);
        return line;
    }
    putchar('\n');
    return NULL;
}

static int run_code(lua_State *L)
{
    struct prompt *prompt = vm_data(L);

    if (run_compile(L, prompt->code, "=stdin", true)) {
        run_and_show(L);
        return 0;
    }
    prompt->is_unfinished = !prompt->input_ended && run_is_unfinished(L);
    return prompt->is_unfinished ? 0 : lua_error(L);
}

static bool run_lines(struct vm *vm, struct prompt *prompt)
{
    prompt->is_unfinished = false;

    bool done = run_reporting(vm, run_code, prompt);
    if (!prompt->is_unfinished)
        TALLOC_FREE(prompt->code);
    return done;
}

static bool asks_to_leave(const struct prompt *prompt, const char *line)
{
    size_t size = strcspn(line, " \t\r\n");

    return prompt->code == NULL && size == 4 && line[size + strspn(line + size, " \t\r\n")] == '\0' &&
           (strncmp(line, "exit", size) == 0 || strncmp(line, "quit", size) == 0);
}

static void close_editor(struct prompt *prompt)
{
    if (prompt->editor != NULL)
        el_end(prompt->editor);
    if (prompt->history != NULL)
        history_end(prompt->history);
    free(prompt->line);
    talloc_free(prompt->code);
}

bool prompt_loop(struct vm *vm, const char *home)
{
    struct prompt prompt = {0};
    bool all_done = true;
    bool warned = false;

    if (isatty(STDIN_FILENO) && isatty(STDOUT_FILENO))
        open_editor(&prompt, home);
    for (int number = 1;; number++) {
        const char *line = read_line(&prompt);
        if (line != NULL && number == 1)
            line += utf8_mark_size(line, strlen(line));
        if (line != NULL && prompt.editor == NULL &&
            BINDING.utf8_bad_line(prompt.line, prompt.line_length) != 0) {
            /* Stop here, since the next lines may be the rest of a statement that this one is part of. */
            fprintf(stderr, "gempool: stdin:%d: this line is not UTF-8: save the file as UTF-8\n", number);
            TALLOC_FREE(prompt.code);
            all_done = false;
            break;
        }
        if (line != NULL && !asks_to_leave(&prompt, line)) {
            prompt.code = talloc_strdup_append(prompt.code, line);
            all_done &= prompt.code != NULL && run_lines(vm, &prompt);
            warned = false;
        } else if (cancelled || (prompt.editor != NULL && prompt.code != NULL)) {
            TALLOC_FREE(prompt.code);
            prompt.is_unfinished = false;
        } else if (prompt.editor != NULL && !warned && sessions_with_changes() > 0) {
            fputs("There are uncommitted changes. gem.commit() keeps them; leave again to discard them.\n",
                  stderr);
            warned = true;
        } else {
            break;
        }
    }
    prompt.input_ended = true;
    if (prompt.code != NULL)
        all_done &= run_lines(vm, &prompt);
    all_done |= prompt.editor != NULL;
    close_editor(&prompt);
    return all_done;
}
