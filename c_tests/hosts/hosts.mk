# Programs that need a particular way of being built or linked. Takes FILTER.
.PHONY: test-hosts
test-hosts: lib archive
	@CARGO='$(CARGO)' CC='$(CC)' CXX='$(CXX)' c_tests/hosts/run '$(FILTER)'
