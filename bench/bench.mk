# Benchmarks; bench/README.md describes the targets and their variables.
BENCH := target/bench
BENCH_PYTHON := python3 -B
BENCH_FLAGS := -O2 $(WARNINGS) -pthread
BENCH_HEADERS := $(wildcard bench/*/*.h)
BENCH_RIVALS := $(BENCH)/rivals/verified
BENCH_WORKLOADS := $(patsubst bench/%,$(BENCH)/%,$(basename $(wildcard bench/workloads/*.c*)))
BENCH_TIMED := $(patsubst bench/workloads/%.c,$(BENCH)/timed/%,$(wildcard bench/workloads/*.c))
# A variable's value if the user set it: other makefiles use some of these short names.
given = $(if $(filter command environment,$(origin $1)),$($1))
BENCH_ENTRANTS = --allocators '$(call given,ALLOCATORS)' --extra '$(call given,EXTRA)'

.PHONY: bench bench-memory bench-latency bench-counts bench-events bench-reports bench-checks \
	bench-setup

bench: bench-setup
	$(BENCH_PYTHON) bench/race.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS)) $(addprefix --clock=,$(call given,CLOCK))

bench-memory: lib $(BENCH_RIVALS) $(addprefix $(BENCH)/probes/,memory bounds service cliff held)
	$(BENCH_PYTHON) bench/memory.py $(BENCH_ENTRANTS) $(call given,PARTS) \
		$(addprefix --seeds=,$(call given,SEEDS)) $(addprefix --jobs=,$(call given,JOBS)) \
		$(addprefix --duration=,$(call given,DURATION)) \
		$(if $(call given,DIMENSIONS),--dimensions='$(call given,DIMENSIONS)')

bench-latency: lib $(BENCH_RIVALS) $(BENCH_TIMED)
	$(BENCH_PYTHON) bench/latency.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS))

bench-counts: lib $(BENCH_WORKLOADS) $(BENCH)/probes/calls $(BENCH)/probes/count_locks.so
	$(BENCH_PYTHON) bench/counts.py $(call given,COUNTS) --workloads '$(call given,WORKLOADS)'

bench-events: lib $(BENCH_RIVALS) $(BENCH_WORKLOADS)
	$(BENCH_PYTHON) bench/events.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)'

bench-checks: lib $(BENCH)/probes/bug
	$(BENCH_PYTHON) bench/checks.py $(call given,PARTS) --workloads '$(call given,WORKLOADS)'

bench-reports: lib cli
	$(BENCH_PYTHON) bench/reports.py $(call given,PARTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS))

bench-setup: lib $(OUT)/mymalloc $(BENCH_RIVALS) $(BENCH_WORKLOADS)

# Unlike `cli`, this leaves the command alone when only the library has changed.
$(OUT)/mymalloc: $(wildcard cli/src/compare/*.rs cli/src/library/*.rs)
	$(MAKE) cli
	touch $@

$(BENCH_RIVALS): bench/rivals.sh bench/probes/serves_malloc.c
	bench/rivals.sh $(@D)
	touch $@

$(BENCH)/%: bench/%.c $(BENCH_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(BENCH_FLAGS) -fno-builtin $< -o $@

$(BENCH)/timed/%: bench/workloads/%.c bench/probes/time_calls.c $(BENCH_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(BENCH_FLAGS) -fno-builtin $(filter %.c,$^) -o $@ \
		$(patsubst %,-Xlinker --wrap=%,malloc calloc realloc aligned_alloc posix_memalign free)

$(BENCH)/%: bench/%.cpp
	@mkdir -p $(@D)
	$(CXX) $(BENCH_FLAGS) -std=c++17 $< -o $@

$(BENCH)/%.so: bench/%.c $(BENCH_HEADERS) include/mymalloc.h
	@mkdir -p $(@D)
	$(CC) $(BENCH_FLAGS) -fno-builtin -Iinclude -fPIC -shared $< -o $@ -ldl
