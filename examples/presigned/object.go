package main

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/quota/quota"
)

// An object is one version of a file. Its key is USER/NAME/ID, and the id has the
// time and the announced size, so the service needs no database of its own.
type object struct {
	key, user, id string
	began         time.Time
	bytes         int64
}

var plainUser = regexp.MustCompile(`^\w[\w.@-]{0,99}$`)

// folderOf returns the start of the keys of a file's versions. The name is in base64, as S3
// servers differ on the slashes, dots and percent signs in a key.
func folderOf(user, name string) (string, error) {
	switch {
	case !plainUser.MatchString(user):
		return "", fmt.Errorf("%w: a user has up to 100 letters, digits and _.@-", quota.ErrInvalid)
	case name == "" || len(name) > 180:
		return "", fmt.Errorf("%w: a name has 1 to 180 bytes", quota.ErrInvalid)
	}
	return user + "/" + base64.RawURLEncoding.EncodeToString([]byte(name)) + "/", nil
}

// newObject returns a version whose key sorts after those that began earlier.
func newObject(folder string, bytes int64, now time.Time) (object, error) {
	return parseKey(fmt.Sprintf("%s%d-%d-%s", folder, now.UnixNano(), bytes, rand.Text()))
}

func parseKey(key string) (object, error) {
	o := object{key: key}
	if parts := strings.Split(key, "/"); len(parts) == 3 {
		o.user, o.id = parts[0], parts[2]
	}
	var nanoseconds int64
	if _, err := fmt.Sscanf(o.id, "%d-%d-", &nanoseconds, &o.bytes); err != nil {
		return o, fmt.Errorf("%w: %q is no key of this service", quota.ErrInvalid, key)
	}
	o.began = time.Unix(0, nanoseconds)
	return o, nil
}

func (o object) folder() string { return strings.TrimSuffix(o.key, o.id) }

func (o object) usage() quota.Usage { return quota.Usage{Files: 1, Bytes: o.bytes} }
