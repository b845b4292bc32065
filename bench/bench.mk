# Benchmarks. Pass more flags in ARGS, as in: make targets ARGS='--case put,get --runs 1'

.PHONY: peers compare targets sweeps bounds floors wrapper

peers: ## Build the comparison with Pebble, Badger and bbolt
	go build -C bench/peers -o ../../bin/peers .

compare: peers ## Compare with the peers, into out/compare.html
	@mkdir -p out
	bin/peers --case compare --html out/compare.html $(ARGS)

targets: peers ## Measure the speed targets
	bin/peers $(if $(findstring --case,$(ARGS)),,--case targets) $(ARGS)

sweeps: peers ## Run the sweeps of the papers, into out/sweeps.html
	@mkdir -p out
	bin/peers $(if $(findstring --sweep,$(ARGS)),,--sweep all) --runs 3 --html out/sweeps.html $(ARGS)

bounds: ## Measure the resource bounds
	go build -o bin/bounds ./bench/bounds
	bin/bounds $(ARGS)

floors: ## Measure what a fence, a cache miss and a shared cache line cost here
	TMPDIR=$(firstword $(wildcard /dev/shm) /tmp) go test -run='^$$' -bench=Floor -count=5 ./pmem

# PIBENCH is a checkout of sfu-dis/pibench, or the folder of its headers.
pibench_header = $(if $(PIBENCH),$(firstword $(wildcard $(PIBENCH)/include/tree_api.hpp $(PIBENCH)/tree_api.hpp)))

wrapper: ## Build the library that the real PiBench loads
	$(if $(pibench_header),,$(error set PIBENCH to the folder of PiBench, which holds include/tree_api.hpp))
	CGO_ENABLED=1 CGO_CXXFLAGS="-O2 -I$(abspath $(dir $(pibench_header)))" \
		go build -C bench/wrapper -tags pibench -buildmode=c-shared -o ../../bin/libfluidkv_pibench.so .
