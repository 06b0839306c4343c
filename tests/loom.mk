.PHONY: test-loom lint-loom

# Only the checker's core repays optimising; most of its dependencies just print.
LOOM_PROFILE = debug=false package.\"*\".opt-level=0 package.\"*\".debug-assertions=false \
	$(foreach name,loom generator scoped-tls tracing tracing-core,package.$(name).opt-level=2)
LOOM_CARGO = RUSTFLAGS="--cfg loom" $(CARGO) $1 $(LOOM_PROFILE:%=--config "profile.test.%") \
	--target-dir target/loom --test loom

# Model-checks caches, pools and locks. LOOM_MAX_PREEMPTIONS=N searches deeper; FILTER=name picks
# models.
test-loom:
	$(call LOOM_CARGO,test) -- $(FILTER)

lint-loom:
	$(call LOOM_CARGO,clippy) -- -D warnings
