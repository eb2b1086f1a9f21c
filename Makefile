GO       ?= go
PREFIX   ?= /usr/local
DESTDIR  ?=
BINDIR   ?= $(PREFIX)/bin
SHAREDIR ?= $(PREFIX)/share
UNITDIR  ?= $(PREFIX)/lib/systemd/system
BINARY   ?= bin/dedupvol
CSI_BINARY ?= bin/dedupvol-csi
DISTDIR  ?= dist
ARCHES   ?= amd64 arm64
FUZZTIME ?= 30s
CRASHES  ?= 200000
SEED     ?= 1
TMPFS    ?= /dev/shm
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

# Under the tag `root`, these have tests that attach loop devices, mount, or act for another user.
ROOT_PACKAGES := ./cmd/dedupvol ./internal/store/device ./internal/host/freeze
UNIT_PACKAGES  = $$($(GO) list ./... | grep -v '^dedupvol/integration$$')
# `make lint` includes go vet, which would otherwise analyse every dependency again for each set of flags.
GO_TEST       := $(GO) test -vet=off -timeout 30m

.PHONY: build deps test test-unit test-race test-integration test-ceph check-api lint lint-tool fuzz soak \
	bench bench-tmpfs bench-segments bench-migrate bench-clean bench-scale bench-backlog bench-read bench-classes bench-space bench-fleet bench-replicate install uninstall dist clean \
	test-encrypted-guest build-csi test-csi test-csi-guest test-csi-cluster bench-csi
# `make -j deps test` must not test before the tools are there, and benchmarks must not overlap.
ifndef SIDE_BY_SIDE
.NOTPARALLEL:
endif

# As a file, the binary is built only when it is stale, so `sudo make install` needs no Go after `make build`.
build $(BINARY): go.mod $(shell find . -path ./csi -prune -o \( -name '*.go' -o -name '*.s' \) -print)
	$(COMPILE) -o '$(BINARY)' ./cmd/dedupvol

# The CSI driver is a module of its own, so that gRPC and Kubernetes stay out of the main build.
build-csi:
	cd csi && $(COMPILE) -o '$(abspath $(CSI_BINARY))' ./cmd/dedupvol-csi

deps:
	packaging/install-test-tools

# The unit tests wait much of the time, so their runs overlap. The integration tests run apart
# from them, because an emulated guest that gets too little of the processor misses its kernel's timeouts.
test:
	$(MAKE) --no-print-directory --keep-going --output-sync -j2 SIDE_BY_SIDE=1 test-unit test-race test-csi
	$(MAKE) --no-print-directory test-integration

test-unit:
ifeq ($(shell id -u),0)
	$(GO_TEST) -tags root $(UNIT_PACKAGES)
else
	$(GO_TEST) $(UNIT_PACKAGES)
	$(GO_TEST) -tags root -exec sudo $(ROOT_PACKAGES)
endif

test-race:
	CGO_ENABLED=1 $(GO_TEST) -race $(RACE_PACKAGES)
	CGO_ENABLED=1 $(GO_TEST) -race -short -run '$(RACE_TESTS)' ./internal/pool

# Go's test cache cannot see that these depend on the binary. Most of them wait for
# a timeout, a rate limit or a disk, so more of them run at once than there are cores.
test-integration:
	$(GO_TEST) -count=1 -parallel $$((4 * $$(nproc))) ./integration $(ARGS)

# An encrypted pool under a real systemd. It takes too long for `make test`.
test-encrypted-guest:
	$(GO) test -tags encrypted -count=1 -timeout 30m -v -run TestGuestEncryptedService ./integration $(ARGS)

# This needs ceph-mon, ceph-osd, ceph-common and qemu-block-extra. It is not part of `make test`.
test-ceph:
	$(GO) test -tags ceph -count=1 -timeout 30m -v -run TestPoolOnCeph ./integration $(ARGS)

# Go's test cache cannot see that the CSI driver's tests depend on the server.
CSI_TEST = cd csi && CGO_ENABLED=0 $(GO_TEST) -trimpath -count=1

test-csi:
	$(CSI_TEST) ./...

# csi-sanity and the driver's other tests on a real kernel. They take too long for `make test`.
test-csi-guest: build-csi
	$(CSI_TEST) -tags guest -c -o '$(abspath $(CSI_BINARY)).test' ./e2e/guest
	DEDUPVOL_CSI_TEST_BINARY='$(abspath $(CSI_BINARY))' $(GO_TEST) -tags csi -count=1 -v -run TestCSI ./integration $(ARGS)

# This needs etcd, kubectl, kube-apiserver, kube-controller-manager and kube-scheduler. It is not part of `make test`.
test-csi-cluster:
	csi/e2e/cluster/build-sidecars bin/sidecars
	$(CSI_TEST) -tags cluster -timeout 30m -v ./e2e/cluster -args -sidecars='$(CURDIR)/bin/sidecars'

# This needs the releases' commits, so a shallow clone will not do.
check-api:
	$(GO) -C packaging/apicheck test -vet=off .
	$(GO) -C packaging/apicheck run . '$(CURDIR)' $(RELEASES)

lint: lint-tool
	$(LINT) run ./...
	cd csi && ../$(LINT) run ./...

lint-tool: $(LINT)

# Most of the linter's source is plug-ins that we do not enable. They compile much faster without inlining and debug data.
$(LINT):
	GOGC=400 GOBIN='$(CURDIR)/bin' $(GO) install -gcflags='github.com/...=-l -dwarf=false' -ldflags=-s \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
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

bench-backlog bench-migrate bench-clean bench-scale bench-read bench-classes bench-space bench-fleet bench-replicate: bench-%: build
	$(GO) run ./integration/bench $* $(ARGS)

bench-csi:
	$(CSI_TEST) -tags bench -run '^$$' -bench . -benchtime 1x ./e2e/bench $(ARGS)

# On a tmpfs no disk hides the server's own cost. The jobs with a cold page cache mean nothing there.
bench-tmpfs: build
	$(GO) run ./integration/bench peers -dir '$(TMPFS)' -only write,again,randwrite,flush,copyin,copyout $(ARGS)
	$(GO) run ./integration/bench migrate -dir '$(TMPFS)' -only copy $(ARGS)
	$(GO) run ./integration/bench clean -dir '$(TMPFS)' -only 30,80 $(ARGS)

# The blocks of bench-scale fill few segments, so these simulate the 262,144 of a terabyte.
bench-segments:
	$(GO) test -p 1 -v -run Terabyte -bench 'Terabyte|Choosing' ./internal/engine/stores ./internal/engine/cleaner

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
