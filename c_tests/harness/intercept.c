#include "intercept.h"
#include "harness.h"

#include <linux/filter.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

static judge_call *judge;
static atomic_int listener = -1;

static int install_filter(unsigned action) {
    struct sock_filter code = BPF_STMT(BPF_RET | BPF_K, action);
    struct sock_fprog program = {1, &code};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    return (int)syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER,
                        &program);
}

void skip_unless_calls_can_be_intercepted(void) {
    int probe = install_filter(SECCOMP_RET_ALLOW);
    if (probe < 0)
        skip("seccomp notifications are not available");
    close(probe);
}

static struct seccomp_notif_resp answer(const struct seccomp_notif *request) {
    struct seccomp_notif_resp response = {.id = request->id};
    int error = judge(&request->data);
    if (!error)
        response.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
    else if (request->data.nr == SYS_brk) /* fails by returning the old break */
        response.val = syscall(SYS_brk, 0);
    else
        response.error = -error;
    return response;
}

static int supervise(void *unused) {
    (void)unused;
    while (listener < 0)
        sched_yield();
    for (;;) {
        struct seccomp_notif request = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &request) == 0) {
            struct seccomp_notif_resp response = answer(&request);
            ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &response);
        }
    }
    return 0;
}

void intercept_system_calls(judge_call *new_judge) {
    static _Alignas(16) char stack[256 * KIB];
    judge = new_judge;
    /* pthread_create would make the process's first allocation. */
    int flags = CLONE_VM | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
    CHECK(clone(supervise, stack + sizeof stack, flags, NULL) > 0);
    listener = install_filter(SECCOMP_RET_USER_NOTIF);
    CHECK(listener >= 0);
}
