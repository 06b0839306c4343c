# The C and C++ tests.
#
#   make test-c FILTER='misuse/freed.*best-fit'    only the runs whose names match
#   make test-c CC=aarch64-linux-gnu-gcc CXX=aarch64-linux-gnu-g++ \
#       TEST_LIB_DIR=target/aarch64-unknown-linux-gnu/release \
#       TEST_EMULATOR='qemu-aarch64 -L /usr/aarch64-linux-gnu'
#   make test-c LIBC=musl                          or LIBC=glibc-2.28, under that glibc's loader
#   make soak SOAK_SECONDS=60                      both policies side by side
#   make check-programs FILTER='git|perl'          real programs, compared with glibc
#   make check-programs CHECK=full                 the same with MYMALLOC_CHECK

TEST_LIB_DIR ?= $(OUT)
TEST_EMULATOR ?=
TEST_TIMEOUT ?= $(if $(TEST_EMULATOR),300,60)
TEST_OUT ?= target/c_tests/$(if $(CROSS),$(LIBC),$(notdir $(lastword $(CC))))
FILTER ?=
SOAK_SECONDS ?= 1200

# A library from another directory is the caller's to build.
TEST_LIB_GOAL := $(if $(filter $(OUT),$(TEST_LIB_DIR)),lib)
TEST_LIB := $(abspath $(TEST_LIB_DIR))/libmymalloc.so

TEST_FLAGS := -O2 -g -fPIC -pthread -fno-builtin -D_GNU_SOURCE $(WARNINGS) \
	-Iinclude -Ic_tests/harness -I$(TEST_OUT) -DSOURCE_DIR='"$(CURDIR)"'
TEST_HEADERS := $(TEST_TOOLCHAIN) $(wildcard c_tests/harness/*.h) include/mymalloc.h
TEST_HARNESS := $(patsubst c_tests/%.c,$(TEST_OUT)/%.o,$(wildcard c_tests/harness/*.c))
TEST_CXX_PROGRAMS := $(basename $(notdir $(wildcard c_tests/*.cpp)))
TEST_PROGRAMS := $(filter-out soak,$(basename $(notdir $(wildcard c_tests/*.c)))) $(TEST_CXX_PROGRAMS)
TEST_BINARIES := $(foreach way,preloaded linked,$(TEST_PROGRAMS:%=$(TEST_OUT)/$(way)/%))
TEST_FIXTURES := $(patsubst c_tests/%.c,$(TEST_OUT)/%.so,$(wildcard c_tests/fixtures/lib*.c)) \
	$(addprefix $(TEST_OUT)/fixtures/,plugin_host libcxx_plugin.so libcxx_plugin_static.so)
TEST_LINK = $(if $(filter $*,$(TEST_CXX_PROGRAMS)),$(CXX),$(CC)) -pthread -o $@ \
	$(TEST_OUT)/$*.o $(TEST_HARNESS) -Wl,--no-as-needed,--export-dynamic-symbol=before_constructors

.PHONY: c-tests test-c test-c-most soak check-programs
.SECONDARY: $(TEST_HARNESS) $(TEST_PROGRAMS:%=$(TEST_OUT)/%.o) $(TEST_OUT)/soak.o

c-tests: $(TEST_BINARIES) $(TEST_FIXTURES) $(TEST_OUT)/preloaded/soak $(TEST_LIB_GOAL)

test-c: c-tests
	@TEST_EMULATOR='$(TEST_EMULATOR)' TEST_TIMEOUT=$(TEST_TIMEOUT) \
		TEST_PRELOAD=$(if $(filter musl,$(LIBC)),$(abspath $(TEST_OUT))/fixtures/libearly.so) \
		scripts/run-c-tests $(abspath $(TEST_OUT)) $(TEST_LIB) '$(FILTER)' $(TEST_PROGRAMS)

# For `make test`, six of the eight ways, which have every pair of settings. CI adds the other two.
test-c-most: FILTER = preloaded|linked (first-fit slabs=1|best-fit slabs=0)
test-c-most: test-c

soak: $(TEST_OUT)/preloaded/soak $(TEST_LIB_GOAL)
	@printf '%s\n' first-fit best-fit | xargs -P 2 -I {} timeout $$(($(SOAK_SECONDS) + 120)) \
		env SOAK_SECONDS=$(SOAK_SECONDS) MYMALLOC_POLICY={} LD_PRELOAD=$(TEST_LIB) $< soak

check-programs: $(TEST_OUT)/fixtures/libwitness.so $(TEST_LIB_GOAL)
	@scripts/check-programs $(TEST_LIB) $(abspath $<) '$(FILTER)'

.PHONY: check-services check-runtimes test-checked test-statics
check-services: $(TEST_LIB_GOAL)
	@scripts/check-services $(TEST_LIB) '$(FILTER)'

# Every process commits static data, whether or not it inspects or checks anything.
test-statics: $(TEST_LIB_GOAL)
	@nm --demangle --print-size --radix=d $(TEST_LIB) | \
		awk '$$3 ~ /^[bBdD]$$/ && $$4 ~ /^mymalloc::(inspect|check)::/ { sum += $$2 } \
			END { print sum, "bytes of static data in inspect and check"; exit !sum || sum > 32768 }'

check-runtimes: $(TEST_LIB_GOAL)
	@scripts/check-runtimes $(TEST_LIB) '$(FILTER)'

# Correct programs get no report. These tests are quick, and ask nothing of placement or memory use.
CHECKED_TESTS := ^(break|fork_locks|lookups|own_.*|reports|stress)/.* preloaded first-fit slabs=1
test-checked: check-runtimes
	@$(MAKE) --no-print-directory test-c CHECK=sampled FILTER='$(CHECKED_TESTS)'
	@$(MAKE) --no-print-directory test-c CHECK=full FILTER='$(CHECKED_TESTS)'
	@$(MAKE) --no-print-directory check-programs CHECK=sampled FILTER='cargo|gcc'
	@$(MAKE) --no-print-directory check-programs CHECK=full FILTER='cargo|gcc'

$(TEST_OUT)/%.o: c_tests/%.c $(TEST_HEADERS)
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(TEST_FLAGS) -c -o $@ $<

$(TEST_OUT)/%.o: c_tests/%.cpp $(TEST_HEADERS)
	@mkdir -p $(@D)
	@$(CXX) -std=gnu++17 -fsized-deallocation $(TEST_FLAGS) -c -o $@ $<

$(TEST_OUT)/fixtures/%.so: c_tests/fixtures/%.c
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(TEST_FLAGS) -shared -Wl,-rpath,'$$ORIGIN' -o $@ $< -ldl

$(TEST_OUT)/fixtures/libcxx_plugin.so $(TEST_OUT)/fixtures/libcxx_plugin_static.so: \
		c_tests/fixtures/libcxx_plugin.cpp
	@mkdir -p $(@D)
	@$(CXX) $(TEST_FLAGS) $(if $(filter %_static.so,$@),-static-libstdc++) -shared -o $@ $<

$(TEST_OUT)/fixtures/%: c_tests/fixtures/%.c
	@mkdir -p $(@D)
	@$(CC) -std=gnu11 $(TEST_FLAGS) -o $@ $< -ldl

$(TEST_FIXTURES) $(TEST_OUT)/system_call_names.h: $(TEST_TOOLCHAIN)
$(TEST_OUT)/system_calls.o: $(TEST_OUT)/system_call_names.h
$(TEST_OUT)/system_call_names.h:
	@mkdir -p $(@D)
	@echo '#include <sys/syscall.h>' | $(CC) -E -dM -x c - | \
		sed -n 's/^#define SYS_\([a-z0-9_]*\) .*/[SYS_\1] = "\1",/p' >$@

$(TEST_OUT)/preloaded/%: $(TEST_OUT)/%.o $(TEST_HARNESS)
	@mkdir -p $(@D)
	@$(TEST_LINK) -ldl

$(TEST_OUT)/linked/%: $(TEST_OUT)/%.o $(TEST_HARNESS) | $(TEST_LIB_GOAL)
	@mkdir -p $(@D)
	@$(TEST_LINK) -L$(TEST_LIB_DIR) -lmymalloc -Wl,-rpath,$(abspath $(TEST_LIB_DIR)) -ldl
