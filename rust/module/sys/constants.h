/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's constants, each with the type that it is used as. bindgen cannot evaluate a macro
 * that holds a cast, and which ones do depends on the configuration.
 */

#define CONSTANT(type, name) static const type glintfs_##name __maybe_unused = (name)
#define SIZE_OF(name) static const size_t glintfs_SIZE_OF_##name __maybe_unused = sizeof(struct name)

/* Memory and tasks. */
CONSTANT(size_t, PAGE_SIZE);
CONSTANT(size_t, LZ4_MEM_COMPRESS);
CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(gfp_t, GFP_HIGHUSER_MOVABLE);
CONSTANT(gfp_t, __GFP_FS);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(long, HZ);
CONSTANT(long, MAX_SCHEDULE_TIMEOUT);
CONSTANT(unsigned int, TASK_RUNNING);
CONSTANT(unsigned int, TASK_IDLE);
CONSTANT(unsigned int, TASK_FREEZABLE);
CONSTANT(int, NUMA_NO_NODE);
CONSTANT(int, CAP_SYS_ADMIN);
CONSTANT(int, CAP_SYS_RESOURCE);

/* The errors that the kernel crate has no name for. */
CONSTANT(int, EBADMSG);
CONSTANT(int, ENAMETOOLONG);
CONSTANT(int, ENODATA);
CONSTANT(int, ENOPARAM);
CONSTANT(int, ENOTEMPTY);
CONSTANT(int, EOPNOTSUPP);
CONSTANT(int, ESTALE);
CONSTANT(int, EUCLEAN);

/* MTD. */
CONSTANT(u8, MTD_MLCNANDFLASH);
CONSTANT(u32, MTD_WRITEABLE);
CONSTANT(u32, MTD_SLC_ON_MLC_EMULATION);

/* Super blocks. */
CONSTANT(int, FS_ALLOW_IDMAP);
CONSTANT(int, SB_KERNMOUNT);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_LAZYTIME);
CONSTANT(loff_t, MAX_LFS_FILESIZE);
CONSTANT(unsigned int, WB_SYNC_ALL);
CONSTANT(int, FILEID_INO64_GEN);
CONSTANT(int, FILEID_INO64_GEN_PARENT);
CONSTANT(int, FILEID_INVALID);

/* Inodes. */
CONSTANT(umode_t, S_IFMT);
CONSTANT(umode_t, S_IFREG);
CONSTANT(umode_t, S_IFDIR);
CONSTANT(umode_t, S_IFLNK);
CONSTANT(umode_t, S_IFCHR);
CONSTANT(umode_t, S_IALLUGO);
CONSTANT(umode_t, S_IRWXUGO);
CONSTANT(unsigned int, MINORBITS);
CONSTANT(unsigned int, S_SYNC);
CONSTANT(unsigned int, S_APPEND);
CONSTANT(unsigned int, S_IMMUTABLE);
CONSTANT(unsigned int, S_NOATIME);
CONSTANT(unsigned int, S_DIRSYNC);
CONSTANT(u32, I_NEW);
CONSTANT(u32, I_SYNC);
CONSTANT(u32, I_DIRTY_ALL);
CONSTANT(int, I_DIRTY_SYNC);
CONSTANT(int, S_ATIME);
CONSTANT(unsigned int, ATTR_MODE);
CONSTANT(unsigned int, ATTR_UID);
CONSTANT(unsigned int, ATTR_GID);
CONSTANT(unsigned int, ATTR_SIZE);
CONSTANT(unsigned int, ATTR_ATIME);
CONSTANT(unsigned int, ATTR_MTIME);
CONSTANT(unsigned int, ATTR_CTIME);
CONSTANT(unsigned int, RENAME_NOREPLACE);
CONSTANT(unsigned int, RENAME_EXCHANGE);
CONSTANT(unsigned int, RENAME_WHITEOUT);
CONSTANT(u32, FS_COMPR_FL);
CONSTANT(u32, FS_SYNC_FL);
CONSTANT(u32, FS_IMMUTABLE_FL);
CONSTANT(u32, FS_APPEND_FL);
CONSTANT(u32, FS_NODUMP_FL);
CONSTANT(u32, FS_NOATIME_FL);
CONSTANT(u32, FS_DIRSYNC_FL);
CONSTANT(u32, STATX_BTIME);
CONSTANT(u64, STATX_ATTR_COMPRESSED);
CONSTANT(u64, STATX_ATTR_IMMUTABLE);
CONSTANT(u64, STATX_ATTR_APPEND);
CONSTANT(u64, STATX_ATTR_NODUMP);
CONSTANT(int, ACL_TYPE_ACCESS);
CONSTANT(int, ACL_TYPE_DEFAULT);
CONSTANT(int, XATTR_CREATE);
CONSTANT(int, XATTR_REPLACE);

/* Files. */
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(int, O_RDWR);
CONSTANT(int, O_CREAT);
CONSTANT(int, O_LARGEFILE);
CONSTANT(int, IOCB_DIRECT);
CONSTANT(int, SEEK_DATA);
CONSTANT(int, SEEK_HOLE);
CONSTANT(int, FALLOC_FL_KEEP_SIZE);
CONSTANT(int, FALLOC_FL_PUNCH_HOLE);
CONSTANT(int, FALLOC_FL_ZERO_RANGE);
CONSTANT(unsigned int, O_DSYNC);
CONSTANT(u32, FIEMAP_EXTENT_LAST);
CONSTANT(u32, FIEMAP_EXTENT_ENCODED);
CONSTANT(u32, FIEMAP_EXTENT_NOT_ALIGNED);
CONSTANT(u32, FIEMAP_EXTENT_UNWRITTEN);
CONSTANT(vm_fault_t, VM_FAULT_LOCKED);
CONSTANT(vm_fault_t, VM_FAULT_NOPAGE);
CONSTANT(vm_fault_t, VM_FAULT_OOM);
CONSTANT(vm_fault_t, VM_FAULT_SIGBUS);
CONSTANT(unsigned int, FS_IOC_GETVERSION);
CONSTANT(unsigned int, FS_IOC_GETFSLABEL);
CONSTANT(unsigned int, FS_IOC_SETFSLABEL);
CONSTANT(size_t, FSLABEL_MAX);

/* The structures with bit fields, unions or alignment, which bindgen might get wrong. */
SIZE_OF(address_space);
SIZE_OF(dentry);
SIZE_OF(file);
SIZE_OF(fs_context);
SIZE_OF(inode);
SIZE_OF(kiocb);
SIZE_OF(mtd_info);
SIZE_OF(super_block);
SIZE_OF(vm_area_struct);
SIZE_OF(vm_fault);
SIZE_OF(writeback_control);
