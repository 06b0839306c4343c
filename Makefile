CARGO ?= cargo
OUT := target/release
LIB := $(OUT)/libmymalloc.so
WARNINGS := -Wall -Wextra -Werror

.PHONY: all lib archive cli header clean
all: lib archive cli

# Without the rlib among the outputs, cargo can optimise at link time.
lib:
	$(CARGO) rustc --release --lib --crate-type cdylib --features replace-operator-new

archive:
	$(CARGO) rustc --release --lib --crate-type staticlib

cli:
	$(CARGO) build --release -p mymalloc-cli

header:
	UPDATE_HEADER=1 $(CARGO) check

clean:
	$(CARGO) clean

# Each area keeps its own targets.
-include c_tests/tests.mk c_tests/workloads/workloads.mk bench/bench.mk packaging/packaging.mk
