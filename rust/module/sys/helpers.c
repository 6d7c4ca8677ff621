// SPDX-License-Identifier: GPL-2.0
/*
 * The inline functions, macros and anonymous union members that Rust cannot reach.
 * glintfs_name() is c::name() there.
 */

#include <kunit/test.h>
#include <linux/backing-dev.h>
#include <linux/backing-file.h>
#include <linux/crc32c.h>
#include <linux/delay.h>
#include <linux/dma-mapping.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/file.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/freezer.h>
#include <linux/fs_context.h>
#include <linux/highmem.h>
#include <linux/io.h>
#include <linux/ioport.h>
#include <linux/kthread.h>
#include <linux/lz4.h>
#include <linux/migrate.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/mtd/mtd.h>
#include <linux/mtd/partitions.h>
#include <linux/mtd/super.h>
#include <linux/mtd/ubi.h>
#include <linux/of.h>
#include <linux/of_reserved_mem.h>
#include <linux/pagemap.h>
#include <linux/panic_notifier.h>
#include <linux/pipe_fs_i.h>
#include <linux/posix_acl_xattr.h>
#include <linux/random.h>
#include <linux/reboot.h>
#include <linux/rmap.h>
#include <linux/sched/coredump.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <linux/security.h>
#include <linux/seq_file.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/uio.h>
#include <linux/vmalloc.h>
#include <linux/writeback.h>
#include <linux/xattr.h>
#include <linux/zstd.h>

#include "compat/helpers.h"
#include "constants.h"
#include "mtd/ubi.h"
#include "platform/stack.h"
#include "platform/warm.h"

/* The MTD core exports these, but declares them in a header of its own directory. */
extern struct mutex mtd_table_mutex;
struct mtd_info *__mtd_next_device(int index);

/* Memory. */
void *glintfs_kvmalloc(size_t size, gfp_t flags) { return kvmalloc(size, flags); }
unsigned long glintfs_get_free_page(gfp_t flags) { return __get_free_page(flags); }
void glintfs_init_work(struct work_struct *work, work_func_t run) { INIT_WORK(work, run); }
bool glintfs_queue_unbound_work(struct work_struct *work) { return queue_work(unbound_workqueue, work); }
unsigned int glintfs_memalloc_nofs_save(void) { return memalloc_nofs_save(); }
void glintfs_memalloc_nofs_restore(unsigned int flags) { memalloc_nofs_restore(flags); }
void glintfs_memalloc_retry_wait(gfp_t flags) { memalloc_retry_wait(flags); }
bool glintfs_virt_addr_valid(const void *address) { return virt_addr_valid(address); }
bool glintfs_object_is_on_stack(const void *address) { return object_is_on_stack(address); }
size_t glintfs_dma_get_cache_alignment(void) { return dma_get_cache_alignment(); }
u32 glintfs_crc32c(u32 seed, const void *bytes, unsigned int len) { return crc32c(seed, bytes, len); }

/* Locks. */
static DEFINE_SPINLOCK(globals_lock);
spinlock_t *glintfs_globals_lock(void) { return &globals_lock; }
void glintfs_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key) { __mutex_init(lock, name, key); }
void glintfs_mutex_lock(struct mutex *lock) { mutex_lock(lock); }
int glintfs_mutex_trylock(struct mutex *lock) { return mutex_trylock(lock); }
void glintfs_init_rwsem(struct rw_semaphore *lock, const char *name, struct lock_class_key *key) { __init_rwsem(lock, name, key); }
void glintfs_spin_lock(spinlock_t *lock) { spin_lock(lock); }
void glintfs_spin_unlock(spinlock_t *lock) { spin_unlock(lock); }
void glintfs_init_completion(struct completion *completion) { init_completion(completion); }
void glintfs_reinit_completion(struct completion *completion) { reinit_completion(completion); }

#ifndef CONFIG_64BIT
u64 glintfs_atomic64_read_acquire(const atomic64_t *value) { return atomic64_read_acquire(value); }
u64 glintfs_atomic64_cmpxchg(atomic64_t *value, u64 old, u64 new) { return atomic64_cmpxchg(value, old, new); }
#endif

/* Tasks. */
bool glintfs_need_resched(void) { return need_resched(); }
void glintfs_cond_resched(void) { cond_resched(); }
void glintfs_set_current_state(unsigned int state) { set_current_state(state); }
void glintfs_set_freezable(void) { set_freezable(); }
bool glintfs_fsuid_is_root(void) { return uid_eq(current_fsuid(), GLOBAL_ROOT_UID); }
bool glintfs_capable(int capability) { return capable(capability); }
bool glintfs_capable_noaudit(int capability) { return ns_capable_noaudit(&init_user_ns, capability); }
u64 glintfs_ktime_get_ns(void) { return ktime_get_ns(); }
u64 glintfs_ktime_get_coarse_ns(void) { return ktime_get_coarse_ns(); }
bool glintfs_printk_ratelimit(void) { return printk_ratelimit(); }

/* MTD, power management and sysfs. */
struct mutex *glintfs_mtd_table_lock(void) { return &mtd_table_mutex; }
int glintfs_mtd_max_bad_blocks(struct mtd_info *mtd, loff_t from, size_t len) { return mtd_max_bad_blocks(mtd, from, len); }
struct mtd_info *glintfs_mtd_get_master(struct mtd_info *mtd) { return mtd_get_master(mtd); }
bool glintfs_mtd_has_partitions(const struct mtd_info *mtd) { return mtd_has_partitions(mtd); }
void glintfs_mtd_sync(struct mtd_info *mtd) { mtd_sync(mtd); }
const char *glintfs_dev_name(const struct device *device) { return dev_name(device); }
void *glintfs_dev_get_drvdata(const struct device *device) { return dev_get_drvdata(device); }
void glintfs_dev_set_drvdata(struct device *device, void *data) { dev_set_drvdata(device, data); }
void glintfs_device_lock(struct device *device) { device_lock(device); }
void glintfs_device_unlock(struct device *device) { device_unlock(device); }
void glintfs_kobj_attribute_init(struct kobj_attribute *attr,
				 ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *),
				 ssize_t (*store)(struct kobject *, struct kobj_attribute *, const char *, size_t))
{
	sysfs_attr_init(&attr->attr);
	attr->show = show;
	attr->store = store;
}
int glintfs_sysfs_create_file(struct kobject *dir, const struct attribute *attr) { return sysfs_create_file(dir, attr); }

/* Super blocks. */
const char *glintfs_fs_parameter_string(const struct fs_parameter *param) { return param->type == fs_value_is_string ? param->string : NULL; }
void glintfs_super_set_uuid(struct super_block *sb, const u8 *uuid, unsigned int len) { super_set_uuid(sb, uuid, len); }
void glintfs_super_set_sysfs_name_id(struct super_block *sb) { super_set_sysfs_name_id(sb); }
__kernel_fsid_t glintfs_super_fsid(struct super_block *sb) { return uuid_to_fsid(sb->s_uuid.b); }
bool glintfs_super_is_unfrozen(const struct super_block *sb) { return READ_ONCE(sb->s_writers.frozen) == SB_UNFROZEN; }
void glintfs_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void glintfs_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
void glintfs_sb_start_intwrite(struct super_block *sb) { sb_start_intwrite(sb); }
bool glintfs_sb_start_intwrite_trylock(struct super_block *sb) { return sb_start_intwrite_trylock(sb); }
void glintfs_sb_end_intwrite(struct super_block *sb) { sb_end_intwrite(sb); }

/* Inodes. */
void glintfs_inode_lock(struct inode *inode) { inode_lock(inode); }
void glintfs_inode_unlock(struct inode *inode) { inode_unlock(inode); }
unsigned int glintfs_inode_nlink(const struct inode *inode) { return inode->i_nlink; }
unsigned int glintfs_inode_dirty_ms(const struct inode *inode)
{
	return jiffies_to_msecs(jiffies - READ_ONCE(inode->dirtied_when));
}
bool glintfs_write_back_is_periodic(const struct writeback_control *control) { return control->for_kupdate; }
char **glintfs_inode_link(struct inode *inode) { return &inode->i_link; }
void glintfs_inode_set_fop(struct inode *inode, const struct file_operations *fop) { inode->i_fop = fop; }
loff_t glintfs_i_size_read(const struct inode *inode) { return i_size_read(inode); }
void glintfs_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
uid_t glintfs_i_uid_read(const struct inode *inode) { return i_uid_read(inode); }
gid_t glintfs_i_gid_read(const struct inode *inode) { return i_gid_read(inode); }
void glintfs_i_uid_write(struct inode *inode, uid_t uid) { i_uid_write(inode, uid); }
void glintfs_i_gid_write(struct inode *inode, gid_t gid) { i_gid_write(inode, gid); }
uid_t glintfs_iattr_uid(struct mnt_idmap *idmap, const struct iattr *attr) { return from_kuid(&init_user_ns, from_vfsuid(idmap, &init_user_ns, attr->ia_vfsuid)); }
gid_t glintfs_iattr_gid(struct mnt_idmap *idmap, const struct iattr *attr) { return from_kgid(&init_user_ns, from_vfsgid(idmap, &init_user_ns, attr->ia_vfsgid)); }
bool glintfs_inode_is_open_for_write(const struct inode *inode) { return inode_is_open_for_write(inode); }
bool glintfs_inode_is_sync(const struct inode *inode) { return IS_SYNC(inode); }
bool glintfs_inode_is_dirsync(const struct inode *inode) { return IS_DIRSYNC(inode); }
bool glintfs_fileattr_has_fsx(const glintfs_file_attributes *attr) { return fileattr_has_fsx(attr); }
void glintfs_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }
void glintfs_cache_no_acl(struct inode *inode) { cache_no_acl(inode); }
int glintfs_security_inode_init_security(struct inode *inode, struct inode *dir, const struct qstr *name, initxattrs add, void *data) { return security_inode_init_security(inode, dir, name, add, data); }

/* Dentries and files. */
const struct qstr *glintfs_dentry_name(const struct dentry *dentry) { return &dentry->d_name; }
struct dentry *glintfs_dget(struct dentry *dentry) { return dget(dentry); }
u32 glintfs_name_len(const struct qstr *name) { return name->len; }
struct dentry *glintfs_file_path_dentry(const struct file *file) { return file->f_path.dentry; }
bool glintfs_dir_emit_dots(struct file *file, struct dir_context *context) { return dir_emit_dots(file, context); }
bool glintfs_dir_emit(struct dir_context *context, const char *name, int len, u64 ino, unsigned int type) { return dir_emit(context, name, len, ino, type); }
int glintfs_finish_open_simple(struct file *file) { return finish_open_simple(file, 0); }
void glintfs_get_file(struct file *file) { get_file(file); }
void glintfs_file_accessed(struct file *file) { file_accessed(file); }
ssize_t glintfs_generic_write_sync(struct kiocb *iocb, ssize_t count) { return generic_write_sync(iocb, count); }
size_t glintfs_iov_iter_count(const struct iov_iter *iter) { return iov_iter_count(iter); }
void glintfs_iov_iter_truncate(struct iov_iter *iter, u64 count) { iov_iter_truncate(iter, count); }
void glintfs_iov_iter_reexpand(struct iov_iter *iter, size_t count) { iov_iter_reexpand(iter, count); }
bool glintfs_pipe_is_full(const struct pipe_inode_info *pipe) { return pipe_full(pipe->head, pipe->tail, pipe->max_usage); }
const struct pipe_buf_operations *glintfs_nosteal_pipe_buf_ops(void) { return &nosteal_pipe_buf_ops; }

/* Mappings. */
struct file *glintfs_vm_fault_file(const struct vm_fault *vmf) { return vmf->vma->vm_file; }
pgoff_t glintfs_vm_fault_number(const struct vm_fault *vmf) { return vmf->pgoff; }
vm_fault_t glintfs_vm_fault_again(const struct vm_fault *vmf, unsigned int flags) { return handle_mm_fault(vmf->vma, vmf->real_address, flags, NULL); }
struct rb_node *glintfs_rb_first(const struct rb_root *root) { return rb_first(root); }
struct vm_area_struct *glintfs_area_at(struct rb_node *node) { return rb_entry(node, struct vm_area_struct, shared.rb); }
unsigned long glintfs_area_flags(const struct vm_area_struct *vma) { return vma->vm_flags; }
unsigned long glintfs_area_address(const struct vm_area_struct *vma) { return vma->vm_start; }
unsigned long glintfs_vma_pages(struct vm_area_struct *vma) { return vma_pages(vma); }
int glintfs_mapping_mapped(struct address_space *mapping) { return mapping_mapped(mapping); }
void glintfs_i_mmap_lock_read(struct address_space *mapping) { i_mmap_lock_read(mapping); }
void glintfs_i_mmap_unlock_read(struct address_space *mapping) { i_mmap_unlock_read(mapping); }

/*
 * Whether someone may store to a locked folio unannounced. Direct I/O over NFS holds a plain
 * reference and no pin, so any that is not accounted for counts once a mapping could write.
 */
bool glintfs_folio_may_be_held_for_stores(struct folio *folio)
{
	int references = folio_ref_count(folio);
	int of_cache_and_caller = 2;

	/* What a holder stored before it let go is seen after this. */
	smp_rmb();
	return folio_test_checked(folio) &&
	       references > of_cache_and_caller + folio_test_private(folio) + folio_mapcount(folio);
}

/*
 * Whether the fault may be for a uprobe that is being set in a new area. Its removal searches only
 * the inode's own address_space, and a breakpoint that is left behind kills the process.
 * FAULT_FLAG_INSTRUCTION marks the remote faults that text.rs takes itself.
 */
bool glintfs_vm_fault_sets_uprobe(const struct vm_fault *vmf)
{
	struct mm_struct *mm = vmf->vma->vm_mm;

	return (vmf->flags & (FAULT_FLAG_REMOTE | FAULT_FLAG_INSTRUCTION)) == FAULT_FLAG_REMOTE &&
	       mm == current->mm && mm_has_uprobes(mm);
}

/*
 * A second file with the same path, inode and credentials, for reading another address_space.
 * It is opened with O_PATH, since under mmap_lock an open must not wait for a lease or for fanotify.
 */
struct file *glintfs_file_reopen_unseen(struct file *file, struct address_space *mapping)
{
	fmode_t mode = FMODE_READ;
	struct file *copy;

	if (IS_ENABLED(CONFIG_FS_STACK) && (file->f_mode & FMODE_BACKING)) {
		/* It has to keep the path in the overlay. */
		copy = open_backing_path(file);
		/* O_PATH clears these, and fput() needs them. */
		mode |= FMODE_BACKING | FMODE_NOACCOUNT;
	} else {
		copy = dentry_open(&file->f_path, O_PATH, file->f_cred);
	}
	if (!IS_ERR(copy)) {
		copy->f_mode |= mode;
		i_readcount_inc(file_inode(copy));
		copy->f_mapping = mapping;
		file_ra_state_init(&copy->f_ra, mapping);
	}
	return copy;
}

/* The page cache. */
void glintfs_mapping_set_gfp_mask(struct address_space *mapping, gfp_t mask) { mapping_set_gfp_mask(mapping, mask); }
bool glintfs_mapping_is_dirty(struct address_space *mapping) { return mapping_tagged(mapping, PAGECACHE_TAG_DIRTY); }
void glintfs_mapping_set_error(struct address_space *mapping, int error) { mapping_set_error(mapping, error); }
bool glintfs_xa_is_value(const void *entry) { return xa_is_value(entry); }
void glintfs_filemap_invalidate_lock(struct address_space *mapping) { filemap_invalidate_lock(mapping); }
void glintfs_filemap_invalidate_unlock(struct address_space *mapping) { filemap_invalidate_unlock(mapping); }
void glintfs_filemap_invalidate_lock_shared(struct address_space *mapping) { filemap_invalidate_lock_shared(mapping); }
void glintfs_filemap_invalidate_unlock_shared(struct address_space *mapping) { filemap_invalidate_unlock_shared(mapping); }
struct folio *glintfs_filemap_get_folio(struct address_space *mapping, pgoff_t index) { return filemap_get_folio(mapping, index); }
struct folio *glintfs_filemap_lock_folio(struct address_space *mapping, pgoff_t index) { return filemap_lock_folio(mapping, index); }
struct folio *glintfs_filemap_grab_folio(struct address_space *mapping, pgoff_t index) { return filemap_grab_folio(mapping, index); }
struct folio *glintfs_readahead_take_folio(struct readahead_control *window) { return __readahead_folio(window); }
struct folio *glintfs_page_folio(struct page *page) { return page_folio(page); }
struct page *glintfs_folio_first_page(struct folio *folio) { return folio_page(folio, 0); }
struct address_space *glintfs_folio_owner(const struct folio *folio) { return folio->mapping; }
pgoff_t glintfs_folio_number(const struct folio *folio) { return folio->index; }
unsigned long glintfs_folio_pfn(struct folio *folio) { return folio_pfn(folio); }
void *glintfs_kmap_local_folio(struct folio *folio) { return kmap_local_folio(folio, 0); }
void *glintfs_kmap_local_valid_pfn(unsigned long pfn) { return pfn_valid(pfn) ? kmap_local_page(pfn_to_page(pfn)) : NULL; }
void glintfs_kunmap_local(void *address) { kunmap_local(address); }
void glintfs_folio_note_writable_mapping(struct folio *folio) { folio_set_checked(folio); }
void glintfs_folio_get(struct folio *folio) { folio_get(folio); }
void glintfs_folio_put(struct folio *folio) { folio_put(folio); }
bool glintfs_folio_test_dirty(struct folio *folio) { return folio_test_dirty(folio); }
bool glintfs_folio_test_uptodate(struct folio *folio) { return folio_test_uptodate(folio); }
void glintfs_folio_mark_uptodate(struct folio *folio) { folio_mark_uptodate(folio); }
void glintfs_folio_start_writeback(struct folio *folio) { folio_start_writeback(folio); }
void *glintfs_folio_get_private(struct folio *folio) { return folio_get_private(folio); }
void glintfs_folio_attach_private(struct folio *folio, void *data) { folio_attach_private(folio, data); }
void glintfs_folio_change_private(struct folio *folio, void *data) { folio_change_private(folio, data); }
void glintfs_folio_detach_private(struct folio *folio) { folio_detach_private(folio); }
void glintfs_folio_zero_range(struct folio *folio, size_t start, size_t len) { folio_zero_range(folio, start, len); }
void glintfs_memcpy_from_folio(char *to, struct folio *folio, size_t at, size_t len) { memcpy_from_folio(to, folio, at, len); }
void glintfs_memcpy_to_folio(struct folio *folio, size_t at, const char *from, size_t len) { memcpy_to_folio(folio, at, from, len); }
void glintfs_flush_dcache_folio(struct folio *folio) { flush_dcache_folio(folio); }
bool glintfs_mapping_find_entry(struct address_space *mapping, pgoff_t *from) { return xa_find(&mapping->i_pages, from, ULONG_MAX, XA_PRESENT); }
bool glintfs_mapping_find_dirty(struct address_space *mapping, pgoff_t *from) { return xa_find(&mapping->i_pages, from, ULONG_MAX, PAGECACHE_TAG_DIRTY); }

#ifdef GLINTFS_KUNIT
void glintfs_kunit_set_failure(struct kunit *test) { kunit_set_failure(test); }
#endif
