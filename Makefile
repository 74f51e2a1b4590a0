SHELL := bash -o pipefail
PREFIX ?= /usr/local
GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)

# `make test RUN=Witness` runs only the tests whose names match.
RUN ?= .
PARALLEL ?= 3
TESTFLAGS ?=

SOURCES := go.mod go.sum $(shell find cmd config ha postgres raftfsm transport -type f ! -name '*_test.go' ! -path '*/testdata/*')
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

BUILD = CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/pgha ./cmd/pgha
BUILD_RACE = CGO_ENABLED=1 $(GO) build -race -tags halts -o bin/pgha-race ./cmd/pgha
TEST = CGO_ENABLED=1 $(GO) test -race -count=1 -run '$(value RUN)' $(TESTFLAGS)
SIMULATE = $(GO) test -count=1 -timeout 0 ./ha/internal/sim

# The lab needs root. Everything is compiled as the caller; only the finished test binary runs as root.
# $(call LAB,the agents' binary,more environment or a wrapper)
LAB = -exec '$(SUDO) env "CI=$(CI)" "PGHA_TEST_LOGS=$(PGHA_TEST_LOGS)" "PGHA_TEST_BINARY=$(CURDIR)/$(1)" "PGHA_TEST_POLL_BINARY=$(CURDIR)/bin/pgha" $(2)' ./integration
LONG = $(GO) test -count=1 -v -timeout 0 -parallel 6

.PHONY: build install dist demo test test-unit test-simulated test-integration test-deps lint clean
.PHONY: test-hosts test-watchdog test-pg17 test-postgres
.PHONY: simulate mutate chaos stress soak api-rate bench fuzz
.NOTPARALLEL:

build:
	$(BUILD)

# Built only when stale, so that `make && sudo make install` needs no go on root's PATH.
bin/pgha: $(SOURCES)
	$(BUILD)

install: bin/pgha
	install -D -m 755 bin/pgha '$(DESTDIR)$(PREFIX)/bin/pgha'

dist:
	GO='$(GO)' scripts/dist.sh dist

demo: build
	@scripts/install-deps.sh demo
	bin/pgha demo

test: test-unit test-simulated test-integration

test-deps:
	@scripts/install-deps.sh test

test-unit: test-deps
	$(TEST) $$($(GO) list ./... | grep -v '/integration$$')

test-simulated:
	$(SIMULATE) -run '$(value RUN)' -seeds 2000

test-integration: test-deps build
	$(BUILD_RACE)
	$(TEST) -parallel $(PARALLEL) -timeout 25m $(call LAB,bin/pgha-race)

# These three are too slow for every change; CONTRIBUTING.md says what each shows.
.tools/%.tar: scripts/image.sh
	@scripts/install-deps.sh images
	@mkdir -p .tools
	$(SUDO) scripts/image.sh $* $(CURDIR)/$@

test-hosts: test-deps build dist .tools/host.tar
	@scripts/install-deps.sh hosts
	ARCHES=$$($(GO) env GOARCH) PACKAGE_VERSION=999 GO='$(GO)' scripts/dist.sh bin/next
	$(LONG) -run '^TestHosts$$/($(value RUN))' $(call LAB,bin/pgha,PGHA_HOST_IMAGE=$(CURDIR)/.tools/host.tar)

test-watchdog: test-deps build .tools/vm.tar
	@scripts/install-deps.sh vm
	$(LONG) -run '^TestWatchdogOnAKernel$$' $(call LAB,bin/pgha,PGHA_VM_IMAGE=$(CURDIR)/.tools/vm.tar)

test-pg17: test-deps build .tools/trixie.tar
	$(BUILD_RACE)
	$(TEST) -parallel $(PARALLEL) -timeout 30m $(call LAB,bin/pgha-race,$(CURDIR)/scripts/in-image.sh $(CURDIR)/.tools/trixie.tar)

# `make test-postgres PG_PREFIX=/opt/pg18` tests on any other installation.
test-postgres: test-deps build
	$(BUILD_RACE)
	$(TEST) -parallel $(PARALLEL) -timeout 30m $(call LAB,bin/pgha-race,$(CURDIR)/scripts/with-postgres.sh "$(PG_PREFIX)")

# The long runs; docs/guarantees.md says what each shows.
# `make simulate SEED=42` replays one seed, with its trace.
SEEDS ?= 100000
simulate:
	$(SIMULATE) -v -run TestSeeds -seeds $(SEEDS) $(if $(SEED),-seed $(SEED))

mutate:
	$(SIMULATE) -v -run TestEverySafetyRuleIsNeeded -mutate -seeds $(SEEDS)

FAULTS ?= 360
MODES ?= all
chaos: test-deps build
	$(LONG) -run '^TestChaos$$' $(call LAB,bin/pgha,PGHA_CHAOS_FAULTS=$(FAULTS) PGHA_CHAOS_MODES=$(MODES) PGHA_CHAOS_SEED=$(or $(SEED),random))

stress: test-deps build
	$(LONG) -run NoNeedlessFailover $(call LAB,bin/pgha,PGHA_STRESS_PHASE=$(or $(FOR),1m))

soak: test-deps build
	$(LONG) -run '^TestSoak$$' $(call LAB,bin/pgha,PGHA_SOAK=$(or $(FOR),10m))

api-rate: test-deps build
	$(LONG) -run '^TestAPIRate$$' $(call LAB,bin/pgha,PGHA_API_SECONDS=$(or $(SECONDS),10))

# `make bench RUN=Switchover/pgha ROUNDS=3` is a quick look at one row.
bench: test-deps build
	@mkdir -p bin/bench
	$(LONG) -run '^TestBench$$/$(value RUN)' $(call LAB,bin/pgha,PGHA_BENCH=$(CURDIR)/bin/bench PGHA_BENCH_ROUNDS=$(ROUNDS))
	@cat bin/bench/results.md

fuzz:
	GO='$(GO)' scripts/fuzz.sh $(or $(FOR),30s) '$(value RUN)'

lint:
	@scripts/install-deps.sh lint
	GO='$(GO)' scripts/tool.sh golangci-lint run ./...
	$(GO) vet ./...
	shellcheck .ci/run scripts/*.sh scripts/packaging/*.sh integration/testdata/*.sh
	shellcheck --shell=bash cmd/pgha/internal/reference/completion.bash
	cd scripts/ansible && LC_ALL=C.UTF-8 ansible-lint --offline --strict --profile production </dev/null 2>&1 | cat

clean:
	rm -rf bin dist
