CARGO ?= cargo
.DEFAULT_GOAL := all
include packaging/libc.mk
LIB := $(OUT)/libmymalloc.so
# The number changes only if a program built against an older header would break.
SONAME := libmymalloc.so.0
WARNINGS := -Wall -Wextra -Werror
# `dev` builds the command in a fraction of the time, and shares that work with its tests.
export CLI_PROFILE ?= release
CMD ?= ls -l src

# Every rule looks for cargo's output here.
export CARGO_TARGET_DIR := target

# Without the rlib among the outputs, cargo can optimise at link time. The soname is set here and
# not in build.rs, which may not make the link that a program then needs beside the library.
# $(call build_library,CARGO_OPTIONS,OUTPUT_FOLDER)
define build_library
$(CARGO) rustc --release --lib --crate-type cdylib --features replace-operator-new $1 \
	-- -C link-arg=-Wl,-soname,$(SONAME) $(LIB_RUSTC)
$(call deliver,$(LIB_FROM)/libmymalloc.so)
@test -L $2/$(SONAME) || ln -sf libmymalloc.so $2/$(SONAME)
endef

.PHONY: all lib archive cli header run test plain-path test-rust test-unit test-cli test-viewers \
	test-header test-manual check-trends lint lint-lib clean
all: lib archive cli

lib: $(TOOLCHAIN)
	$(call build_library,$(LIB_CARGO),$(OUT))

archive: $(TOOLCHAIN)
	$(CARGO) rustc --release --lib --crate-type staticlib $(ARCHIVE_CARGO) -- $(ARCHIVE_RUSTC)
	$(call deliver,$(ARCHIVE_FROM)/libmymalloc.a)

# Under make the library lies beside the command, which then needs no copy of its own.
cli: $(TOOLCHAIN)
	NO_EMBEDDED_LIBRARY=1 $(CARGO) rustc --profile $(CLI_PROFILE) -p mymalloc-cli --bin mymalloc \
		$(CLI_CARGO) -- $(CLI_RUSTC)
	$(call deliver,$(CLI_FROM)/$(CLI_PROFILE:dev=debug)/mymalloc)

header:
	UPDATE_HEADER=1 $(CARGO) check --features generate-header

# CMD reaches the shell as it was typed. LD_PRELOAD cannot hold a path with a space.
unexport CMD
run: export RUN_COMMAND := $(value CMD)
run: lib
	@echo "Running on mymalloc, which prints its statistics as each process ends:"
	@printf '$$ %s\n' "$$RUN_COMMAND"
	@export LD_LIBRARY_PATH="$$PWD/$(OUT)$${LD_LIBRARY_PATH:+:$$LD_LIBRARY_PATH}" \
		LD_PRELOAD=libmymalloc.so MYMALLOC_STATS="$${MYMALLOC_STATS:-1}"; eval "$$RUN_COMMAND"

# Most parts leave a processor idle for a while, so they run side by side. A first incremental build
# would take half as long again.
test: export CARGO_INCREMENTAL ?= 0
test: plain-path
	@$(MAKE) --no-print-directory --output-sync=target $(if $(filter -j%,$(MAKEFLAGS)),,--jobs=2) \
		$(if $(CROSS),,test-unit) test-c-most $(if $(CROSS),,test-cli test-header test-statics) \
		test-hosts test-workloads

plain-path:
	@case $$PWD in *[\ :]*) \
		echo "The tests preload by path, so move this folder to one with no space or colon." >&2; \
		exit 1; \
	esac

test-rust: test-unit test-cli

# Only the unit tests run for long enough to repay optimising. Rustdoc would warn of make's job server.
test-unit:
	$(CARGO) test --lib
	$(CARGO) test --profile dev --features generate-header --test header
	MAKEFLAGS= $(CARGO) test --profile dev --features generate-header --doc

TEST_CLI := $(CARGO) test -p mymalloc-cli
test-cli: lib archive
	$(TEST_CLI)

# Opens pages in chromium, profiles in `go tool pprof` and metrics in `promtool`; profiles node and java.
test-viewers: lib archive
	$(TEST_CLI) --test inspect -- --ignored

# Marks "kept growing" on real programs that are stopped at random moments. It takes minutes.
check-trends: all
	scripts/check_trends.py

test-header:
	@for header in include/*.h; do \
		for compiler in '$(CC) -x c -std=c99' '$(CXX) -x c++ -std=c++11'; do \
			echo "#include \"$$header\"" | $$compiler -pedantic $(WARNINGS) -fsyntax-only - || exit; \
		done; \
		echo "ok $$header"; \
	done

# Runs the manual's commands, some of which use the build for musl. Takes PAGES.
test-manual: all
	@$(MAKE) --no-print-directory lib archive LIBC=musl
	python3 -B scripts/check_manual.py $(PAGES)

# Needs shellcheck, ruff and mypy. Clippy links nothing, so libFuzzer is not compiled.
SOURCES := find . \( -name target -o -name .git -o -name corpus \) -prune -o -type f -print
CLIPPY = $(CARGO) clippy --all-targets $1 -- -D warnings
lint:
	$(CARGO) fmt --all --check
	$(CARGO) fmt --check --manifest-path fuzz/Cargo.toml
	rustfmt --check --edition 2024 c_tests/hosts/guest/*.rs
	$(SOURCES) | xargs grep -lIE '^(#!/.*\b|# shellcheck shell=)(ba)?sh$$' | xargs shellcheck
	ruff check --no-cache .
	$(SOURCES) | grep '\.py$$' | grep -v '^./cli/tests/' | xargs mypy --strict --cache-dir target/mypy
	$(call CLIPPY)
	$(call CLIPPY,--all-features)
	$(call CLIPPY,--no-default-features)
	$(call CLIPPY,-p mymalloc-cli)
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --test loom -- -D warnings
	CUSTOM_LIBFUZZER_PATH=target/libunused.a RUSTFLAGS='--cfg fuzzing' \
		$(call CLIPPY,--manifest-path fuzz/Cargo.toml)
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --no-deps

# For the code that only another LIBC compiles.
lint-lib: $(TOOLCHAIN)
	$(CARGO) clippy $(LIB_CARGO) --features replace-operator-new -- -D warnings

clean:
	$(CARGO) clean

# Each area keeps its own targets.
-include c_tests/tests.mk c_tests/hosts/hosts.mk c_tests/workloads/workloads.mk bench/bench.mk \
	bench/musl.mk tests/loom.mk packaging/packaging.mk
