# Benchmarks; bench/README.md describes the targets and their variables.
BENCH := target/bench
BENCH_PYTHON := python3 -B
BENCH_FLAGS := -O2 $(WARNINGS) -pthread
BENCH_HEADERS := $(wildcard bench/*/*.h)
BENCH_RIVALS := $(BENCH)/rivals/verified
BENCH_WORKLOADS := $(patsubst bench/%,$(BENCH)/%,$(basename $(wildcard bench/workloads/*.c*)))
BENCH_INPUTS := $(addprefix $(BENCH)/inputs/,catalog.xml example.zone objects.a)
BENCH_PROGRAMS := $(BENCH_INPUTS) $(BENCH)/workloads/service
BENCH_SHARING := $(BENCH)/valgrind/sharing-amd64-linux
BENCH_TIMED := $(patsubst bench/workloads/%.c,$(BENCH)/timed/%,$(wildcard bench/workloads/*.c))
# A variable's value if the user set it: other makefiles use some of these short names.
given = $(if $(filter command environment,$(origin $1)),$($1))
BENCH_ENTRANTS = --allocators '$(call given,ALLOCATORS)' --extra '$(call given,EXTRA)'

.PHONY: bench bench-memory bench-latency bench-counts bench-events bench-reports bench-checks \
	bench-leaks bench-shares bench-setup

bench: bench-setup
	$(BENCH_PYTHON) bench/race.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS)) $(addprefix --clock=,$(call given,CLOCK)) \
		$(addprefix --profiles=,$(call given,PROFILES))

bench-memory: lib $(BENCH_RIVALS) $(addprefix $(BENCH)/probes/,memory bounds service cliff held)
	$(BENCH_PYTHON) bench/memory.py $(BENCH_ENTRANTS) $(call given,PARTS) \
		$(addprefix --seeds=,$(call given,SEEDS)) $(addprefix --jobs=,$(call given,JOBS)) \
		$(addprefix --duration=,$(call given,DURATION)) \
		$(if $(call given,DIMENSIONS),--dimensions='$(call given,DIMENSIONS)')

bench-latency: lib $(BENCH_RIVALS) $(BENCH_TIMED)
	$(BENCH_PYTHON) bench/latency.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS))

bench-counts: lib $(BENCH_WORKLOADS) $(BENCH)/probes/calls $(BENCH)/probes/count_locks.so \
	$(if $(filter threads,$(or $(call given,COUNTS),threads)),$(BENCH_SHARING) $(BENCH)/workloads/service)
	$(BENCH_PYTHON) bench/counts.py $(call given,COUNTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --length=,$(call given,LENGTH))

bench-shares: lib $(BENCH_RIVALS) $(BENCH_WORKLOADS) $(BENCH_PROGRAMS)
	$(BENCH_PYTHON) bench/shares.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS))

bench-events: lib $(BENCH_RIVALS) $(BENCH_WORKLOADS) $(BENCH_PROGRAMS)
	$(BENCH_PYTHON) bench/events.py $(BENCH_ENTRANTS) --workloads '$(call given,WORKLOADS)'

bench-checks: lib cli $(addprefix $(BENCH)/probes/bug,-address -leak) $(BENCH)/probes/bug \
		$(BENCH_PROGRAMS)
	$(BENCH_PYTHON) bench/checks.py $(call given,PARTS) --workloads '$(call given,WORKLOADS)'

bench-leaks: lib cli $(BENCH_PROGRAMS)
	$(BENCH_PYTHON) bench/leaks.py $(call given,PARTS) --workloads '$(call given,WORKLOADS)'

bench-reports: lib cli $(BENCH_PROGRAMS)
	$(BENCH_PYTHON) bench/reports.py $(call given,PARTS) --workloads '$(call given,WORKLOADS)' \
		$(addprefix --runs=,$(call given,RUNS))

bench-setup: lib $(OUT)/mymalloc $(BENCH_RIVALS) $(BENCH_WORKLOADS) $(BENCH_PROGRAMS)

# Unlike `cli`, this leaves the command alone when only the library has changed.
$(OUT)/mymalloc: $(wildcard cli/src/compare/*.rs cli/src/library/*.rs)
	$(MAKE) cli
	touch $@

$(BENCH_RIVALS): bench/rivals.sh bench/google_tcmalloc.mk bench/probes/serves_malloc.c \
	bench/probes/tcmalloc_features.c
	bench/rivals.sh $(@D)
	touch $@

$(BENCH_INPUTS): bench/inputs.py
	@mkdir -p $(@D)
	$(BENCH_PYTHON) $< $@

$(BENCH)/workloads/service: $(addprefix bench/workloads/service/,Cargo.toml Cargo.lock src/main.rs)
	@mkdir -p $(@D)
	$(CARGO) build --release --locked --manifest-path $< --target-dir $(BENCH)/cargo
	cp $(BENCH)/cargo/release/service $@

# Valgrind looks for a tool, and for files of its own, in one folder.
valgrind_variable = $(shell pkg-config --variable=$1 valgrind)
$(BENCH_SHARING): bench/probes/sharing_tool.c
	@mkdir -p $(@D)
	ln -sf $(call valgrind_variable,prefix)/libexec/valgrind/vgpreload_core-amd64-linux.so $(@D)
	$(CC) -O2 $(WARNINGS) -isystem $(call valgrind_variable,includedir) \
		-DVGA_amd64 -DVGO_linux -DVGP_amd64_linux -fno-builtin -fno-stack-protector \
		-static -nostdlib -u _start -Wl,-Ttext-segment=$(call valgrind_variable,valt_load_address) \
		$< -o $@ $(shell pkg-config --libs valgrind)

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

$(BENCH)/probes/bug-%: bench/probes/bug.cpp
	@mkdir -p $(@D)
	$(CXX) $(BENCH_FLAGS) -std=c++17 -fsanitize=$* $< -o $@

$(BENCH)/%.so: bench/%.c $(BENCH_HEADERS) include/mymalloc.h
	@mkdir -p $(@D)
	$(CC) $(BENCH_FLAGS) -fno-builtin -Iinclude -fPIC -shared $< -o $@ -ldl
