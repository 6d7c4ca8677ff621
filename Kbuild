# SPDX-License-Identifier: GPL-2.0
#
#   make -C $KDIR M=$PWD modules                   builds glintfs.ko
#   make -C $KDIR M=$PWD GLINTFS_KUNIT=y modules   with KUnit suites, which run when it is loaded

# Whether the kernel is the release $(1), such as 6_15, or a later one.
since = $(call test-ge,$(shell expr 1000 \* $(VERSION) + $(PATCHLEVEL)),$(shell expr 1000 \* $(subst _, + ,$(1))))

needed := RUST MMU SYSFS MTD FS_POSIX_ACL \
	LZ4_COMPRESS LZ4_DECOMPRESS ZSTD_COMPRESS ZSTD_DECOMPRESS
ifeq ($(GLINTFS_KUNIT),y)
needed += KUNIT
rustflags-y += --cfg GLINTFS_KUNIT
ccflags-y += -DGLINTFS_KUNIT
endif

# `make clean` reads this file with no configuration.
ifdef CONFIG_CC_VERSION_TEXT
needed += $(if $(call since,6_14),CRC32,LIBCRC32C)
missing := $(strip $(foreach option,$(needed),$(if $(CONFIG_$(option)),,CONFIG_$(option))))
$(if $(missing),$(error glintfs needs a kernel with $(missing); see docs/mounting.md))
$(if $(call test-ge,$(CONFIG_RUSTC_VERSION),108700),,$(error glintfs needs Rust 1.87 or later))
endif

# Clippy would hold the code to the kernel's own minimum.
rustflags-y += -Aclippy::incompatible_msrv

sys := rust/module/sys

# `cfg(since_6_15)` and the like, for each release that the Rust in compat/ names.
ifdef CONFIG_CC_VERSION_TEXT
releases := $(sort $(shell grep -ohP '\bsince_\K[0-9]+_[0-9]+' $(src)/$(sys)/compat/*.rs))
rustflags-y += $(foreach release,$(releases),$(if $(call since,$(release)),--cfg since_$(release)))
endif

obj-$(if $(KBUILD_EXTMOD),m,$(CONFIG_GLINTFS_FS)) += glintfs.o
glintfs-y := glintfs_module.o glintfs_core.o glintfs_sys.o $(sys)/helpers.o
glintfs-$(CONFIG_ARM) += $(sys)/arm.o
targets += $(sys)/bindings_generated.rs
clean-files := libglintfs_sys.rmeta libglintfs_core.rmeta

# Only Rust calls these, and bindgen reads the definitions of the helpers.
CFLAGS_REMOVE_$(sys)/arm.o := -Wmissing-prototypes -Wmissing-declarations
CFLAGS_REMOVE_$(sys)/helpers.o := -Wmissing-prototypes -Wmissing-declarations

# objtool has a list of the panics that do not return, and division by zero is not on it. A trap
# after each such call tells it as much.
rustflags-$(CONFIG_OBJTOOL) += -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

# Three crates, each named after its object.
provides = --emit=metadata=$(obj)/lib$(1).rmeta
uses = --extern $(1)=$(obj)/lib$(1).rmeta
RUSTFLAGS_glintfs_sys.o := $(call provides,glintfs_sys)
RUSTFLAGS_glintfs_core.o := $(call provides,glintfs_core) $(call uses,glintfs_sys)
RUSTFLAGS_glintfs_module.o := $(call uses,glintfs_core) $(call uses,glintfs_sys) -L dependency=$(obj)

$(obj)/glintfs_sys.o: export GLINTFS_BINDINGS := $(abspath $(obj)/$(sys)/bindings_generated.rs)
$(obj)/glintfs_sys.o: $(src)/$(sys)/lib.rs $(obj)/$(sys)/bindings_generated.rs FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/glintfs_core.o: $(src)/rust/core/lib.rs $(obj)/glintfs_sys.o FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/glintfs_module.o: private modfile := $(obj)/glintfs
$(obj)/glintfs_module.o: $(src)/rust/module/lib.rs $(obj)/glintfs_core.o FORCE
	+$(call if_changed_rule,rustc_o_rs)

# See decimal.rs. In a mangled name, y is u64 and x is i64.
ifdef CONFIG_ARM
redirect = s/.* \(_R.*4core3fmt3num3imp$(1)N.*7Display3fmt\)$$/--redefine-sym \1=glintfs_display_$(2)/p
$(addprefix $(obj)/glintfs_,sys.o core.o module.o): private cmd_rustc_o_rs += ; \
	$(OBJCOPY) $$($(NM) -u $@ | sed -n -e '$(call redirect,y,u64)' -e '$(call redirect,x,i64)') $@
endif

# The bindings hold what the wrappers name as `c::name`: the helper `glintfs_name` if there is one,
# and otherwise the kernel's own item. Constants all come from constants.h, which gives them types.
named = $(shell grep -RhoE --include='*.rs' '\bc::[a-z_][a-zA-Z0-9_]*|\bc::LZ4_[a-z_]+' $(src)/$(sys))
helped = $(shell grep -oE '\bglintfs_[a-z0-9_]+' -h $(src)/$(sys)/helpers.c $(src)/$(sys)/*/*.h)
wanted = $(sort $(filter-out $(helped:glintfs_%=%),$(named:c::%=%)))
allowed = 'glintfs_.*|$(subst $(space),|,$(wanted))'

bindgen_target-$(CONFIG_X86_64) := x86_64-linux-gnu
bindgen_target-$(CONFIG_ARM64) := aarch64-linux-gnu
bindgen_target-$(CONFIG_ARM) := arm-linux-gnueabi
bindgen_target-$(CONFIG_RISCV) := riscv64-linux-gnu
bindgen_target-$(CONFIG_LOONGARCH) := loongarch64-linux-gnusf
# bindgen parses with libclang, which knows few of GCC's options. These are all that shape a type.
shaping := -fshort-wchar -funsigned-char -fms-extensions -mlittle-endian
gcc_only = $(filter-out $(shaping),$(filter -f% -m% -g% --param% asan-%,$(c_flags)))
bindgen_c_flags = $(filter-out $(if $(CONFIG_CC_IS_CLANG),$(CC_FLAGS_LTO),$(gcc_only)),$(c_flags)) \
	-w --target=$(bindgen_target-y) -fno-builtin -D__BINDGEN__ -DMODULE

quiet_cmd_glintfs_bindgen = BINDGEN $@
      cmd_glintfs_bindgen = \
	$(BINDGEN) $< $(shell grep -E '^--(blocklist|opaque|no-doc)' $(srctree)/rust/bindgen_parameters | grep -v ' VM_') \
		$(foreach kind,function type var,--allowlist-$(kind) $(allowed)) \
		--opaque-type task_struct --rust-target 1.68 --use-core --ctypes-prefix kernel::ffi \
		--no-layout-tests --no-derive-debug -o $@ -- $(bindgen_c_flags); \
	sed -Ei -e 's/pub const glintfs_/pub const /' \
		-e 's/pub fn glintfs_([a-z0-9_]*)/$(pound)[link_name = "glintfs_\1"] pub fn \1/' $@

$(obj)/$(sys)/bindings_generated.rs: $(src)/$(sys)/helpers.c FORCE
	$(call if_changed_dep,glintfs_bindgen)
