# The classic workloads, and the C tests of explicit heaps and the compact arena.

WORKLOAD_OUT := target/workloads
CLASSIC_WORKLOADS := $(addprefix $(WORKLOAD_OUT)/,placement full_heap memgrind)
ARENA_TESTS := $(addprefix $(WORKLOAD_OUT)/,compact macros heap heap_process)
WORKLOAD_SHARED := c_tests/workloads/common.c c_tests/workloads/common.h $(wildcard include/*.h)

define link_workload
@mkdir -p $(@D)
$(CC) -O2 -g -fno-builtin $(WARNINGS) -Iinclude -Ic_tests/workloads $(filter %.c,$^) -o $@ \
	-L$(OUT) -Wl,-rpath,$(abspath $(OUT)) -lmymalloc -ldl -pthread
endef

$(CLASSIC_WORKLOADS): $(WORKLOAD_OUT)/%: c_tests/workloads/%.c $(WORKLOAD_SHARED) | lib
	$(link_workload)

$(ARENA_TESTS): $(WORKLOAD_OUT)/%: c_tests/arenas/%.c $(WORKLOAD_SHARED) | lib
	$(link_workload)

$(WORKLOAD_OUT)/macros: c_tests/arenas/macros_other_file.c

.PHONY: stress test-workloads
stress: $(CLASSIC_WORKLOADS)
	@for program in $^; do echo; $$program || exit; done

test-workloads: $(CLASSIC_WORKLOADS) $(ARENA_TESTS)
	@for program in $(ARENA_TESTS); do $$program && echo "ok $$program" || exit; done
	@for program in $(CLASSIC_WORKLOADS); do $$program --check && echo "ok $$program" || exit; done

.PHONY: fuzz
fuzz:
	scripts/fuzz.sh
