GO       ?= go
PREFIX   ?= /usr/local
DESTDIR  ?=
BINDIR   ?= $(PREFIX)/bin
SHAREDIR ?= $(PREFIX)/share
UNITDIR  ?= $(PREFIX)/lib/systemd/system
BINARY   ?= bin/dedupvol
DISTDIR  ?= dist
ARCHES   ?= amd64 arm64
FUZZTIME ?= 30s
CRASHES  ?= 200000
SEED     ?= 1
ARGS     ?=

ifndef VERSION
VERSION := $(shell packaging/version)
endif

LINT_VERSION := v2.15.0
LINT         := bin/golangci-lint-$(LINT_VERSION)
# The commits whose exported Go API must keep working.
RELEASES     := b78be18 0c58552
COMPILE       = CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-X main.version=$(VERSION)'
# The slowest comes first, so that the others run beside it.
RACE_PACKAGES := ./nbdserver ./internal/store/device/... ./internal/store/nbdclient ./internal/service/control ./internal/host/image ./internal/service/server ./internal/host/attach ./internal/store/owner
# Those of the pool's tests that run goroutines side by side. They exercise the engine's other packages too.
RACE_TESTS    := AtOnce|Concurrent|NearlyFull|Resumes|Simulation

# These tests attach loop devices, mount, or act for another user.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,-exec sudo)

.PHONY: build deps test test-unit test-race test-integration test-ceph check-api lint lint-tool fuzz soak \
	bench bench-migrate bench-clean bench-scale bench-backlog bench-read bench-space install uninstall dist clean
# `make -j deps test` must not test before the tools are there.
.NOTPARALLEL:

# As a file, the binary is built only when it is stale, so `sudo make install` needs no Go after `make build`.
build $(BINARY): go.mod $(shell find . -name '*.go' -o -name '*.s')
	$(COMPILE) -o '$(BINARY)' ./cmd/dedupvol

deps:
	packaging/install-test-tools

test: test-unit test-race test-integration

test-unit:
	$(GO) test $$($(GO) list ./... | grep -v '^dedupvol/integration$$')
	$(GO) test -tags root $(AS_ROOT) ./internal/store/device ./internal/host/freeze
	$(GO) test -tags root $(AS_ROOT) ./cmd/dedupvol -run 'TestRoot|TestOwner'

test-race:
	CGO_ENABLED=1 $(GO) test -race $(RACE_PACKAGES)
	CGO_ENABLED=1 $(GO) test -race -short -run '$(RACE_TESTS)' ./internal/pool

# Go's test cache cannot see that these depend on the binary.
test-integration:
	$(GO) test -count=1 -timeout 30m ./integration $(ARGS)

# This needs ceph-mon, ceph-osd, ceph-common and qemu-block-extra. It is not part of `make test`.
test-ceph:
	$(GO) test -tags ceph -count=1 -timeout 30m -v -run TestPoolOnCeph ./integration $(ARGS)

# This needs the releases' commits, so a shallow clone will not do.
check-api:
	$(GO) -C packaging/apicheck test .
	$(GO) -C packaging/apicheck run . '$(CURDIR)' $(RELEASES)

lint: lint-tool
	$(LINT) run ./...

lint-tool: $(LINT)

$(LINT):
	GOBIN='$(CURDIR)/bin' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

fuzz:
	@set -e; for package in $$($(GO) list ./... | grep -v '^dedupvol/integration'); do \
		names=$$($(GO) test -list '^Fuzz' $$package) || { echo "$$names"; exit 1; }; \
		for name in $$(echo "$$names" | grep '^Fuzz'); do \
			echo "$$package $$name"; \
			$(GO) test $$package -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME); \
		done; \
	done

soak:
	$(GO) test ./internal/pool -run TestSimulation -timeout 0 -args -crashes=$(CRASHES) -seed=$(SEED)

bench: build
	$(GO) run ./integration/bench peers $(ARGS)

bench-backlog bench-migrate bench-clean bench-scale bench-read bench-space: bench-%: build
	$(GO) run ./integration/bench $* $(ARGS)

install: $(BINARY)
	install -D -m 755 '$(BINARY)' '$(DESTDIR)$(BINDIR)/dedupvol'
	packaging/install-extras '$(BINARY)' '$(BINDIR)' '$(DESTDIR)$(SHAREDIR)' '$(DESTDIR)$(UNITDIR)'

# Pools stay.
uninstall:
	rm -f '$(DESTDIR)$(BINDIR)/dedupvol' \
		$(foreach unit,$(notdir $(wildcard packaging/systemd/*)),'$(DESTDIR)$(UNITDIR)/$(unit)') \
		'$(DESTDIR)$(UNITDIR)-generators/dedupvol-fstab-generator' \
		'$(DESTDIR)$(SHAREDIR)'/man/man8/dedupvol.8 '$(DESTDIR)$(SHAREDIR)'/man/man8/dedupvol-*.8 \
		'$(DESTDIR)$(SHAREDIR)/bash-completion/completions/dedupvol' \
		'$(DESTDIR)$(SHAREDIR)/zsh/site-functions/_dedupvol' \
		'$(DESTDIR)$(SHAREDIR)/fish/vendor_completions.d/dedupvol.fish'

dist: build
	set -e; for arch in $(ARCHES); do \
		GOOS=linux GOARCH=$$arch $(COMPILE) -o '$(BINARY)'-$$arch ./cmd/dedupvol; \
		packaging/make-packages '$(BINARY)' '$(BINARY)'-$$arch '$(VERSION)' $$arch '$(DISTDIR)'; \
	done
	cd '$(DISTDIR)' && sha256sum dedupvol*.tar.gz dedupvol*.deb >SHA256SUMS

clean:
	rm -rf bin dist
