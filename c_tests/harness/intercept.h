/* Watches or fails system calls through seccomp, since the allocator makes them directly. */
#ifndef INTERCEPT_H
#define INTERCEPT_H

#include <linux/seccomp.h>
#include <sys/syscall.h>

/* Returns 0 to let the call run, or the errno to fail it with. It runs on a thread that libc does
 * not know of, so it must not allocate or lock. */
typedef int judge_call(const struct seccomp_data *call);

void skip_unless_calls_can_be_intercepted(void);
/* Applies for good to the calling thread and those that it starts. Does not allocate. */
void intercept_system_calls(judge_call *judge);

#endif
