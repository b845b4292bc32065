CONTRIB_MODULES := $(patsubst %/go.mod,%,$(wildcard contrib/*/go.mod))
PIN ?= $(shell TZ=UTC0 git log -1 --abbrev=12 --date=format-local:%Y%m%d%H%M%S --format=v0.0.0-%cd-%h)

.PHONY: contrib-pin
contrib-pin: ## Make the modules in contrib/ require this commit of the library
	set -e; for module in $(CONTRIB_MODULES); do \
		go -C $$module mod edit -require=github.com/fluidkv/fluidkv@$(PIN); go -C $$module mod tidy; \
	done
