.PHONY: test-loom

# Model-checks src/slab. LOOM_MAX_PREEMPTIONS=N searches deeper; FILTER=name picks models.
test-loom:
	RUSTFLAGS="--cfg loom" CARGO_PROFILE_TEST_DEBUG=false \
		$(CARGO) test --target-dir target/loom --test loom -- model_tests::$(FILTER)
