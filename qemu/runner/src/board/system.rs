//! Makes a board's system: the images on its chip, and what a boot loader would bring.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Board;
use super::model::{self, Model, READ_ONLY, VOLUME};
use crate::{Fs, build_tool_for_host, repo};

const LIBRARIES: &str = "ld-linux*.so.? libc.so.6 libm.so.6 libgcc_s.so.1";

pub(super) fn install(board: &Board, programs: &[&Path]) -> Result<()> {
    let foreign = board.kit.foreign_root.as_ref().context("the board has no programs")?;
    let [page, sector] = board.model.page_and_sector();
    let sh = |script: &str| -> Result<()> {
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", script]).current_dir(board.directory.path());
        bash.env("FOREIGN", foreign).env("KERNEL", &board.kit.kernel_dir).env("REPO", repo());
        let status = bash.status()?;
        ensure!(status.success(), "`{script}` ended with {status}");
        Ok(())
    };
    let put = |partition| board.write(partition, &fs::read(board.path("image"))?);

    // This much is the initramfs, where there is one.
    sh(r#"mkdir -p empty root/{bin,dev,etc,lib,mnt,proc,rofs,run,sys,usr/sbin}
        cp "$FOREIGN"/bin/busybox root/bin/; cp "$REPO"/qemu/board/init root/"#)?;
    match &board.kit.module {
        Some(module) => _ = fs::copy(module, board.path("root/glintfs.ko"))?,
        None => sh(r#"cp -r "$KERNEL"/root/lib/modules root/lib/"#)?,
    }
    sh("(cd root; find . | busybox cpio -o -H newc -R 0:0 2>&-) >initramfs")?;
    if board.model == Model::Virt {
        sh("rm -rf root/glintfs.ko root/lib/modules")?;
    }
    sh(&format!(r#"to=$PWD/root/lib; cd "$FOREIGN"/usr/lib/*-linux-gnu*/; cp {LIBRARIES} "$to""#))?;
    for program in board.kit.tool.as_deref().iter().chain(programs) {
        let name = program.file_name().context("a program has no name")?;
        fs::copy(program, board.path("root/usr/sbin").join(name))?;
    }

    let tree = if board.model == Model::Virt { "root" } else { "empty" };
    if board.fs()? == Fs::Glintfs {
        let mut mkfs = Command::new(build_tool_for_host()?);
        mkfs.args(["mkfs", "--quiet", "--all-root", "--root", tree, "image"]);
        let size = board.partitions[0].size;
        let geometry = [("--page-size", page), ("--block-size", sector), ("--size", size)];
        mkfs.args(geometry.map(|(option, bytes)| format!("{option}={bytes}")));
        ensure!(mkfs.current_dir(board.directory.path()).status()?.success(), "mkfs failed");
        put(VOLUME)?;
    } else if board.model == Model::Virt {
        sh(&format!("/usr/sbin/mkfs.jffs2 -q -r {tree} -e {sector} -o image"))?;
        put(VOLUME)?;
    }
    if board.model == Model::Ast2600 {
        fs::write(board.path("partitions.dtsi"), model::as_nodes(&board.partitions))?;
        sh(r#"mksquashfs root image -all-root -noappend -quiet -no-progress -noD -noF
            cpp -nostdinc -undef -x assembler-with-cpp -D__DTS__ -I . -I "$KERNEL"/source/include \
                -I "$KERNEL"/source/arch/arm/boot/dts "$REPO"/qemu/board/ast2600-evb.dts |
                "$KERNEL"/scripts/dtc/dtc -q -o dtb"#)?;
        put(READ_ONLY)?;
    }
    Ok(())
}
