/* Does what each argument names, in order. A number is the exit status. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static char *create(size_t size) {
    return malloc(size);
}

static void overflow(void) {
    char *block = create(10);
    block[10] = 1;
    free(block);
}

static void free_twice(void) {
    char *volatile block = create(10);
    free(block);
    free(block);
}

static void read_late(void) {
    volatile char *volatile block = create(10);
    free((char *)block);
    (void)*block;
}

static void free_inside(void) {
    char *volatile inside = create(100) + 16;
    free(inside);
}

static void in_many_children(void) {
    for (int i = 0; i < 20; i++)
        if (fork() == 0) {
            free_twice();
            _exit(0);
        }
    while (wait(NULL) > 0) {}
}

static void read_past(void) {
    volatile char *volatile block = create(10);
    (void)block[10];
    free((char *)block);
}

/* The second block hangs from the first. */
static void lose(void) {
    *(char **)create(24) = create(10);
}

static void branch(int depth) {
    if (depth == 0)
        return free_twice();
    branch(depth - 1);
    branch(depth - 1);
}

static void by_512_stacks(void) {
    branch(9);
}

static void write_null(void) {
    char *volatile nothing = NULL;
    *nothing = 1;
}

static void call_null(void) {
    void (*volatile nothing)(void) = NULL;
    nothing();
}

static void give_up(void) {
    abort();
}

static void trap(void) {
    __builtin_trap();
}

static void read_beyond_file(void) {
    (void)*(volatile char *)mmap(NULL, 1, PROT_READ, MAP_SHARED, memfd_create("", 0), 0);
}

static void smash_stack(void) {
    void **frame = __builtin_frame_address(0);
    frame[0] = (void *)8;
    abort();
}

static volatile int has_no_end = 1;

static void recurse(void) {
    if (has_no_end)
        recurse();
}

static void *recurse_after_a_call(void *unused) {
    free(create(1));
    recurse();
    return unused;
}

static void recurse_in_thread(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, recurse_after_a_call, NULL);
    pthread_join(thread, NULL);
}

/* Each of these signals must have looked untouched. Its number becomes the status. */
static void handle_crashes(void) {
    if (signal(SIGSEGV, _exit) != SIG_DFL || signal(SIGABRT, _exit) != SIG_DFL)
        exit(99);
}

static void raise_again(int number) {
    raise(number);
}

static void handle_and_raise(void) {
    sysv_signal(SIGSEGV, raise_again);
}

static void go_on_in_child(void) {
    if (fork() != 0)
        exit(wait(NULL) < 0);
}

static void clear_environment(void) {
    clearenv();
}

/* Each call starts a shell that has the call's name. */
static void start_in_every_way(void) {
    char *shell = "/bin/sh";
#define WORDS(call) #call, "-c", ":", "1", "2", "3", "4", "5", "6", NULL
#define IN_CHILD(call) if (vfork() == 0) _exit(call)
    IN_CHILD(execl(shell, WORDS(execl)));
    IN_CHILD(execlp(shell, WORDS(execlp)));
    IN_CHILD(execle(shell, WORDS(execle), environ));
    IN_CHILD(execv(shell, (char *[]){WORDS(execv)}));
    IN_CHILD(execvp(shell, (char *[]){WORDS(execvp)}));
    IN_CHILD(execve(shell, (char *[]){WORDS(execve)}, environ));
    IN_CHILD(execvpe(shell, (char *[]){WORDS(execvpe)}, environ));
    IN_CHILD(fexecve(open(shell, O_RDONLY), (char *[]){WORDS(fexecve)}, environ ?: (char *[]){NULL}));
    if (posix_spawn(NULL, shell, NULL, NULL, (char *[]){WORDS(posix_spawn)}, environ) ||
        posix_spawnp(NULL, "sh", NULL, NULL, (char *[]){WORDS(posix_spawnp)}, environ) ||
        system(": system") || pclose(popen(": popen", "r")))
        exit(99);
    for (int status; wait(&status) > 0;)
        if (status != 0)
            exit(99);
}

/* Only the old version of the call hands a file with no `#!` to the shell. */
static void spawn_plain_text(void) {
    exit(posix_spawn(NULL, "./text", NULL, NULL, (char *[]){"text", NULL}, environ));
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } deeds[] = {
        {"overflow", overflow},
        {"twice", free_twice},
        {"late", read_late},
        {"inside", free_inside},
        {"children", in_many_children},
        {"past", read_past},
        {"lose", lose},
        {"stacks", by_512_stacks},
        {"null", write_null},
        {"call", call_null},
        {"abort", give_up},
        {"trap", trap},
        {"bus", read_beyond_file},
        {"smash", smash_stack},
        {"recurse", recurse},
        {"thread", recurse_in_thread},
        {"handle", handle_crashes},
        {"raise", handle_and_raise},
        {"child", go_on_in_child},
        {"clear", clear_environment},
        {"start", start_in_every_way},
        {"text", spawn_plain_text},
    };
    for (int word = 1; word < argc; word++)
        for (size_t i = 0; i < sizeof deeds / sizeof *deeds; i++)
            if (strcmp(argv[word], deeds[i].name) == 0)
                deeds[i].run();
    return atoi(argv[argc - 1]);
}
