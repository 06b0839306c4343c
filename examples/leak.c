#include <stdlib.h>
#include <string.h>

struct user {
    char *name;
    long id;
};

static struct user *new_user(const char *name) {
    struct user *user = calloc(1, sizeof *user);
    user->name = strdup(name);
    return user;
}

int main(void) {
    return new_user("guest")->id != 0;
}
