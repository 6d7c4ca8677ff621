/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The helpers that differ between releases of Linux, each with the release that changed it.
 * helpers.c includes this. mod.rs has what differs in Rust.
 */

#include <linux/version.h>

#define SINCE(major, minor) (LINUX_VERSION_CODE >= KERNEL_VERSION(major, minor, 0))

/* Has the folios that were not read taken out of the file. Before 6.14 they had to count as ahead. */
void glintfs_readahead_drop_rest(struct readahead_control *window)
{
	unsigned int left = SINCE(6, 14) ? 0 : window->_nr_pages - window->_batch_count;

	window->ra->size += left;
	window->ra->async_size += left;
}

size_t glintfs_copy_folio_from_iter(struct folio *folio, size_t at, size_t len, struct iov_iter *from)
{
#if SINCE(6, 16)
	return copy_folio_from_iter_atomic(folio, at, len, from);
#else
	return copy_page_from_iter_atomic(folio_page(folio, 0), at, len, from);
#endif
}

#if SINCE(6, 17)
typedef struct file_kattr glintfs_file_attributes;
#define unbound_workqueue system_dfl_wq
#else
typedef struct fileattr glintfs_file_attributes;
#define unbound_workqueue system_unbound_wq
#endif

static bool mm_has_uprobes(struct mm_struct *mm)
{
#if SINCE(6, 18)
	return mm_flags_test(MMF_HAS_UPROBES, mm);
#else
	return test_bit(MMF_HAS_UPROBES, &mm->flags);
#endif
}

u32 glintfs_inode_state(struct inode *inode)
{
#if SINCE(6, 19)
	return inode_state_read_once(inode);
#else
	return READ_ONCE(inode->i_state);
#endif
}

/* An ACL as an extended attribute, in memory from kmalloc; or NULL. */
u8 *glintfs_posix_acl_encode(const struct posix_acl *acl, size_t *len)
{
#if SINCE(7, 0)
	return posix_acl_to_xattr(&init_user_ns, acl, len, GFP_NOFS);
#else
	u8 *bytes;

	*len = posix_acl_xattr_size(acl->a_count);
	bytes = kmalloc(*len, GFP_NOFS);
	if (bytes)
		posix_acl_to_xattr(&init_user_ns, acl, bytes, *len);
	return bytes;
#endif
}

/* Reads pages into the cache, for a caller that does not hold invalidate_lock. */
void glintfs_read_ahead(struct readahead_control *window, unsigned long pages)
{
	if (SINCE(7, 0))
		filemap_invalidate_lock_shared(window->mapping);
	page_cache_ra_unbounded(window, pages, 0);
	if (SINCE(7, 0))
		filemap_invalidate_unlock_shared(window->mapping);
}

/*
 * Unmaps a range of one area, with its private copies. False if the kernel has no such export: only
 * some stable releases had one before 7.1.
 */
bool glintfs_zap_area(struct vm_area_struct *vma, unsigned long address, unsigned long len)
{
#if SINCE(7, 1)
	zap_vma_range(vma, address, len);
	return true;
#else
	typeof(&zap_page_range_single) zap = symbol_get(zap_page_range_single);

	if (zap)
		zap(vma, address, len, NULL);
	return zap;
#endif
}

/* backing_file_open() has taken the user's file in place of its path since 7.1, and in stable releases. */
static struct file *open_backing_path(struct file *file)
{
	typedef struct file *by_path(const struct path *, int, const struct path *, const struct cred *);

	return backing_file_open(_Generic(&backing_file_open, by_path *: file_user_path(file), default: file),
				 O_PATH, &file->f_path, file->f_cred);
}
