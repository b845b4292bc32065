# Benchmarks. Pass more flags in ARGS, as in: make targets ARGS='--case put,get --runs 1'

.PHONY: compare targets sweeps bounds peers test-bench

peers:
	go build -C bench/peers -o ../../bin/peers .

targets: peers
	bin/peers $(if $(findstring --case,$(ARGS)),,--case targets) $(ARGS)

bounds:
	go build -o bin/bounds ./bench/bounds
	bin/bounds $(ARGS)
