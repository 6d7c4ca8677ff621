# The commands of a developer; docs/testing.md describes them. The module's own rules are in Kbuild.

# Variables reach the programs below through the environment. CMD goes as it was typed, $ and all.
override CMD := $(value CMD)
export CMD
GIVEN := $(MAKEOVERRIDES)
MAKEOVERRIDES :=

RUN := cargo run --quiet --release --package
KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: help modules modules_install setup suites run board boards image deb packages test test32 kunit lint soak explore mutants fuzz powercut panics faults xfstests pjdfstest fsx stress bench profile clean

help:
	@echo 'make modules  glintfs.ko, for the kernel that was built in KDIR=; also make modules_install'
	@echo 'make run      a shell on a new volume in QEMU; CMD=... runs a command there instead'
	@echo 'make board    BOARD=ast2600-evb or BOARD=virt: the same on an emulated board with real flash drivers'
	@echo 'make test     the lints and the usual tests; ONLY=name runs some; ARCH=arm64, ARCH=arm or LINUX=7.3 runs those in such a guest'
	@echo 'make test32   the unit tests of the core and the tests of the tools, built for 32 bits'
	@echo 'make kunit    the KUnit suites alone'
	@echo 'make lint     the lints alone'
	@echo 'make soak     the guest tests that take long and seldom fail'
	@echo 'make explore  ten million crash states on a simulated chip, and more interleavings'
	@echo 'make mutants  put faults into a copy of the core, and see that each is caught'
	@echo 'make fuzz     damaged images, an hour for each of four targets'
	@echo 'make powercut 6,000 power cuts in the real kernel'
	@echo 'make boards   200 power cuts on each board; ARCH=arm64 has the one with that processor'
	@echo 'make panics   200 panics under load, which must lose nothing'
	@echo 'make faults   crash the kernel with injected faults, and count what is lost'
	@echo 'make xfstests XFSTESTS=<a built tree>; also make pjdfstest, make fsx, make stress'
	@echo 'make bench    flash time, CPU time and space, beside UBIFS and JFFS2; with BOARD=, on that board'
	@echo 'make profile  ONLY=row: where its instructions go, by function'
	@echo 'make image    a system with its root on glintfs, for QEMU'
	@echo 'make deb      a Debian package of the tools'
	@echo 'make packages install that, the packaged crates and the git URL elsewhere, and try them'
	@echo 'make clean    remove what was built, but for the cached kernels'

modules modules_install:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $(GIVEN) $@

setup:
	@qemu/setup.sh

suites:
	@qemu/setup.sh suites

run: setup
	@$(RUN) glintfs-runner

ARCH_OF_BOARD := $(if $(filter virt,$(BOARD)),arm64,arm)

board: export ARCH ?= $(ARCH_OF_BOARD)
board: setup
	@$(RUN) glintfs-runner -- board

boards: export ARCH ?= arm

image: setup
	@$(RUN) glintfs-runner -- image

deb:
	@rust/tools/deb.sh

packages:
	@rust/tools/try-packages.sh

test soak pjdfstest fsx: suites
kunit lint powercut boards panics faults xfstests stress bench profile: setup
test kunit lint soak powercut boards panics faults xfstests pjdfstest fsx stress:
	@$(RUN) glintfs-tasks -- $@

ifdef BOARD
bench: export ARCH ?= $(ARCH_OF_BOARD)
endif
bench:
	@$(RUN) glintfs-bench

profile:
	@$(RUN) glintfs-bench -- profile

test32:
	@ARCH=i386 qemu/setup.sh
	@ARCH=i386 qemu/cargo.sh test --release --package glintfs --package glintfs-core --lib --bins --test images

explore:
	@cargo run --quiet --profile campaign --package glintfs-model -- explore
	@SAMPLES=10000 cargo test --release --package glintfs-model --features shuttle --test interleavings -- --nocapture

mutants:
	@$(RUN) glintfs-model -- mutants "$$ONLY"

fuzz:
	@rust/model/fuzz/run.sh

clean:
	rm -rf build target
