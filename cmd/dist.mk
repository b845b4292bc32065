# Release archives of the fluidkv tool, with their checksums, in dist/.
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
DIST_PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64

.PHONY: dist
dist: ## Build release archives for Linux, macOS and Windows
	rm -rf dist
	mkdir -p dist/stage/completions
	go build -o dist/stage/ ./cmd/fluidkv
	set -e; for shell in bash zsh fish powershell; do \
		dist/stage/fluidkv completion $$shell > dist/stage/completions/fluidkv.$$shell; \
	done
	set -e; for platform in $(DIST_PLATFORMS); do \
		os=$${platform%/*}; arch=$${platform#*/}; name=fluidkv_$(VERSION)_$${os}_$$arch; \
		mkdir dist/stage/$$name; \
		CGO_ENABLED=0 GOOS=$$os GOARCH=$$arch go build -trimpath \
			-ldflags '-s -w -X main.version=$(VERSION)' -o dist/stage/$$name/ ./cmd/fluidkv; \
		cp -R $(wildcard README.md LICENSE*) docs dist/stage/completions dist/stage/$$name/; \
		if [ $$os = windows ]; then (cd dist/stage && zip -qr ../$$name.zip $$name); \
		else tar -C dist/stage -czf dist/$$name.tar.gz $$name; fi; \
	done
	rm -rf dist/stage
	cd dist && if command -v sha256sum >/dev/null; then sha256sum fluidkv_*; else shasum -a 256 fluidkv_*; fi > SHA256SUMS
