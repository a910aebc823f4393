/* Taking a thread's stack, and putting it in an entry. */
#ifndef FCGI_WORKER_LOG_STACK_H
#define FCGI_WORKER_LOG_STACK_H

#include "db/log/draft.h"
#include "fcgi-worker/app/launch.h"

enum {
    STACK_LIMIT = 80
};

struct stack {
    size_t count;
    bool cut;
    char *at[STACK_LIMIT]; /* an address within each frame's current instruction, innermost first */
};

void stack_start(const struct launch *launch);

/*
 * Takes this thread's stack, less the frames outside the application's outermost. In a signal handler, it
 * can start from the frame that was interrupted. Async-signal-safe.
 */
void stack_take(struct stack *stack, bool from_signal);

/* The same for a thread that has crashed. If its stack is damaged, this gives what can be read of it. */
void stack_take_after_crash(struct stack *stack, void *context);

/* The same stack has the same digest. Supplied frames do not count. */
uint64_t stack_digest(const struct stack *stack);

/*
 * Both add the member "stack", and write it to the text log if tell is set. The first looks up files and
 * lines. The second is async-signal-safe, and leaves that to the log loader.
 */
void stack_save(const struct stack *stack, struct draft *draft, bool tell);
void stack_save_addresses(const struct stack *stack, struct draft *draft);

/*
 * For the binding of another language. While a thread has a supplier, stack_save begins with the frames that
 * this adds, innermost first, each followed by its variables.
 */
struct frame_sink;
typedef void frame_supplier(struct frame_sink *sink, void *data);
void stack_supply(frame_supplier *supplier, void *data);
bool stack_is_supplied(void);
void stack_add_frame(struct frame_sink *sink, const char *function, const char *file, int line);
void stack_add_variable(struct frame_sink *sink, const char *name, const char *value);

#endif
