//! Makes a board's system: the images on its chip, and what a boot loader would bring.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Board;
use super::model::{self, Model, READ_ONLY, VOLUME};
use crate::repo;

fn libraries_in(root: &Path) -> Result<PathBuf> {
    let mut directories = fs::read_dir(root.join("usr/lib"))?.flatten().map(|it| it.path());
    directories.find(|it| it.join("libc.so.6").exists()).context("the board has no C library")
}

/// Copies the libraries that `program` needs, and those that they need.
fn copy_libraries(program: &Path, from: &Path, to: &Path) -> Result<()> {
    let listed = Command::new("readelf").arg("--dynamic").arg(program).output()?;
    ensure!(listed.status.success(), "{listed:?}");
    let text = String::from_utf8(listed.stdout)?;
    let needed = text.lines().filter(|line| line.contains("(NEEDED)"));
    for name in needed.filter_map(|line| line.split_once('[')?.1.strip_suffix(']')) {
        if !to.join(name).exists() {
            fs::copy(from.join(name), to.join(name)).with_context(|| name.to_owned())?;
            copy_libraries(&to.join(name), from, to)?;
        }
    }
    Ok(())
}

fn run_script(board: &Board, script: &str) -> Result<()> {
    let mut bash = Command::new("bash");
    bash.args(["-euo", "pipefail", "-c", script]).current_dir(board.directory.path());
    bash.env("KERNEL", &board.kit.kernel_dir).env("REPO", repo());
    let status = bash.envs(board.kit.foreign_root.iter().map(|it| ("FOREIGN", it))).status()?;
    ensure!(status.success(), "`{script}` ended with {status}");
    Ok(())
}

pub(super) fn compile_device_tree(board: &Board) -> Result<()> {
    fs::write(board.path("partitions.dtsi"), model::as_nodes(&board.partitions))?;
    let region = if board.has_region { "-DHAS_REGION" } else { "" };
    let script = format!(
        r#"cpp -nostdinc -undef -x assembler-with-cpp -D__DTS__ {region} -I . -I "$KERNEL"/source/include \
            -I "$KERNEL"/source/arch/arm/boot/dts "$REPO"/qemu/board/ast2600-evb.dts |
            "$KERNEL"/scripts/dtc/dtc -q -o dtb"#
    );
    run_script(board, &script)
}

pub(super) fn install(board: &Board, programs: &[&Path]) -> Result<()> {
    let foreign = board.kit.foreign_root.as_ref().context("the board has no programs")?;
    let [page, sector] = board.model.page_and_sector();
    let sh = |script: &str| run_script(board, script);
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
    // It can report the depth of the stacks.
    fs::copy(&board.kit.testnand, board.path("root/testnand.ko"))?;
    let xfs_io = foreign.join("usr/sbin/xfs_io");
    for program in board.kit.tool.as_deref().iter().chain(programs).chain([&&*xfs_io]) {
        let name = program.file_name().context("a program has no name")?;
        fs::copy(program, board.path("root/usr/sbin").join(name))?;
        copy_libraries(program, &libraries_in(foreign)?, &board.path("root/lib"))?;
    }

    let tree = if board.model == Model::Virt { "root" } else { "empty" };
    if let Some(tool) = &board.host_tool {
        let mut mkfs = Command::new(tool);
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
        compile_device_tree(board)?;
        sh("mksquashfs root image -all-root -noappend -quiet -no-progress")?;
        put(READ_ONLY)?;
    }
    Ok(())
}
