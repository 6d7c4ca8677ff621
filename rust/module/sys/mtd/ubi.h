/* SPDX-License-Identifier: GPL-2.0 */
/*
 * UBI's functions, found at run time, so that the module loads with UBI or without.
 * helpers.c includes this.
 */

#include <linux/mtd/ubi.h>

struct glintfs_ubi_calls {
	typeof(ubi_open_volume) *open_volume;
	typeof(ubi_open_volume_nm) *open_volume_nm;
	typeof(ubi_open_volume_path) *open_volume_path;
	typeof(ubi_close_volume) *close_volume;
	typeof(ubi_get_device_info) *get_device_info;
	typeof(ubi_get_volume_info) *get_volume_info;
	typeof(ubi_leb_read) *leb_read;
	typeof(ubi_leb_write) *leb_write;
	typeof(ubi_leb_erase) *leb_erase;
	typeof(ubi_leb_unmap) *leb_unmap;
};

#if IS_BUILTIN(CONFIG_MTD_UBI)
#define ubi_get(name) (&name)
#define ubi_put(name) do { } while (0)
#elif IS_MODULE(CONFIG_MTD_UBI)
#define ubi_get(name) symbol_get(name)
#define ubi_put(name) symbol_put(name)
#else
#define ubi_get(name) ((typeof(&name))NULL)
#define ubi_put(name) do { } while (0)
#endif

#define ubi_find(name) ({ typeof(&name) found = ubi_get(name); if (found) ubi_put(name); found; })

/* False if UBI is not there. Otherwise it stays until the next function is called. */
bool glintfs_ubi_get_calls(struct glintfs_ubi_calls *calls)
{
	calls->close_volume = ubi_get(ubi_close_volume);
	if (!calls->close_volume)
		return false;
	calls->open_volume = ubi_find(ubi_open_volume);
	calls->open_volume_nm = ubi_find(ubi_open_volume_nm);
	calls->open_volume_path = ubi_find(ubi_open_volume_path);
	calls->get_device_info = ubi_find(ubi_get_device_info);
	calls->get_volume_info = ubi_find(ubi_get_volume_info);
	calls->leb_read = ubi_find(ubi_leb_read);
	calls->leb_write = ubi_find(ubi_leb_write);
	calls->leb_erase = ubi_find(ubi_leb_erase);
	calls->leb_unmap = ubi_find(ubi_leb_unmap);
	return true;
}

void glintfs_ubi_put_calls(void) { ubi_put(ubi_close_volume); }
