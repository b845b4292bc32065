# Needs Go and GNU make. "make help" lists the targets.

MODULES := . $(patsubst %/go.mod,%,$(wildcard bench/*/go.mod contrib/*/go.mod))
PLATFORMS := darwin/arm64 windows/amd64 linux/arm64
# The packages with code for one system or processor, which a native lint does not see.
PORTED := ./pmem ./internal/arena ./internal/cpu ./bench/internal/host
# What is compiled for those platforms. "make soak" takes every package, with its tests.
CROSS ?= . ./cmd/...
FUZZTIME ?= 30s

LINT_VERSION := v2.15.0
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/fluidkv
LINT := $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint

# From cold caches most of "make test" is compiling, so what need not be fast is not optimized.
UNOPTIMIZED := -N -l -dwarf=false
# That includes the peers and what the adapters adapt, which are larger than all the rest.
# Tests, vet and lint take the same flags, and so share what they compile.
BULKY := github.com/cockroachdb github.com/dgraph-io github.com/getsentry github.com/hashicorp \
	github.com/prometheus github.com/gogo go.opentelemetry.io google.golang.org
USER_FLAGS := $(shell go env GOFLAGS)
CHECK_FLAGS := $(USER_FLAGS) $(foreach owner,$(BULKY),'-gcflags=$(owner)/...=$(UNOPTIMIZED)')
# The race detector needs cgo, except on macOS. Nothing else does, and Pebble's C is slow to build.
CAN_RACE := $(filter 1 darwin,$(shell go env CGO_ENABLED GOOS))
GO := CGO_ENABLED=0 go

.PHONY: help build test checks unit race vet lint cross soak fuzz test-arm64 test-dax clean

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | sed 's/:.*## /:/' | awk -F: '{ printf "  %-14s %s\n", $$1, $$2 }'

build: ## Build the fluidkv tool and pibench into bin/
	$(GO) build -o bin/ ./cmd/fluidkv ./bench/pibench

# Two checks run at a time, so that downloads, links and waiting tests leave no core idle.
# The race detector's is the longest and shares no build with the others, so it starts first.
test: ## Lint, vet, test, test for races and cross-compile
	@$(MAKE) --no-print-directory -j2 -k checks

checks: race lint unit vet cross

# each runs a command in every module, and goes on after a failure to show the others too.
each = @export GOFLAGS="$(CHECK_FLAGS)"; status=0; \
	for module in $(MODULES); do echo "== $@ $$module"; (cd $$module && $(1)) || status=1; done; exit $$status

unit: ## Run the tests of every module
	$(call each,$(GO) test -vet=off ./...)

race: ## Run the tests of every module with the race detector
ifneq ($(CAN_RACE),)
	$(call each,go test -vet=off -race -tags pebblegozstd ./...)
else
	@echo "== race SKIPPED: the race detector needs cgo and a C compiler"
endif

vet: ## Run go vet on every module
	$(call each,$(GO) vet ./...)

lint: $(LINT) ## Lint every module, with its tests
	$(call each,CGO_ENABLED=0 '$(LINT)' run --allow-parallel-runners ./...)

# Of its 200 modules, only the analysis framework and staticcheck are worth optimizing.
$(LINT):
	GOBIN='$(@D)' $(GO) install -ldflags='-s -w' -gcflags='all=$(UNOPTIMIZED)' -gcflags=std= \
		-gcflags=golang.org/x/tools/...=-dwarf=false -gcflags=honnef.co/...=-dwarf=false \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# Unlike "go build", "go list -export" can compile tests too.
cross: $(LINT) ## Compile for macOS, Windows and linux/arm64, and lint the code that only they use
	@set -e; for platform in $(PLATFORMS); do echo "== cross $$platform"; \
		export CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/}; \
		export GOFLAGS="$(USER_FLAGS) '-gcflags=all=$(UNOPTIMIZED)'"; \
		go list -export $(CROSS) >/dev/null; \
		go build -ldflags='-s -w' -o /dev/null ./cmd/fluidkv; \
		'$(LINT)' run --allow-parallel-runners --tests=false $(PORTED); \
	done

soak: ## Run the random tests at length, and then each fuzz target
	$(call each,FLUIDKV_SOAK=1 $(GO) test -count=1 -timeout=4h ./...)
	@$(MAKE) --no-print-directory cross fuzz CROSS='-test ./...'

fuzz: ## Run each fuzz target for FUZZTIME
	@set -e; for file in $$(grep -rl --include='*_test.go' '^func Fuzz' .); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p' $$file); do echo "== fuzz $${file%/*} $$target"; \
			$(GO) test -C $${file%/*} -run='^$$' -fuzz="^$$target\$$" -fuzztime=$(FUZZTIME) -fuzzminimizetime=2s; \
		done; \
	done

test-arm64: ## Run the root module's tests for arm64, under qemu-user
	.ci/test-arm64 -vet=off -timeout=1h $(or $(ARGS),./...)

test-dax: ## Kill a QEMU guest that writes to a real DAX mount
	.ci/test-dax '$(TOOLS)'

clean: ## Remove what the other targets wrote here
	rm -rf bin dist out

include bench/bench.mk cmd/dist.mk contrib/contrib.mk
