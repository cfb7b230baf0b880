package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/quota/quota"
)

const (
	// patience is how long a client has for its upload. Then the sweep settles it.
	patience = time.Hour
	// The lease outlasts that, so that nobody else gets the room before the sweep has come.
	lease = 2 * patience
)

var (
	errNoUpload   = errors.New("no upload with this key is under way")
	errIncomplete = errors.New("the parts do not add up to the announced size")
)

// A service keeps each user's running total equal to what the bucket has. Any number of
// them can share a Redis, and need no lock. Three rules see to that:
//
//   - Every upload is a multipart upload, even with one part. Only the service can turn
//     the parts into an object, whereas a URL for a plain PUT could be used again after
//     the file has been deleted. S3 also lists such uploads while they are unfinished.
//   - An object is never overwritten. A new version has a key of its own, and needs room
//     beside the old one until that is deleted.
//   - Each change is counted first, under an id, and made afterwards. If the service
//     fails in between, the same call can be repeated, and counts once.
type service struct {
	quota     *quota.Client
	s3        *minio.Core
	bucket    string
	partBytes int64 // S3 wants 5 MiB or more
}

// A ticket tells a client where to PUT each part of its file.
type ticket struct {
	Key       string   `json:"key"`
	PartBytes int64    `json:"part_bytes"`
	URLs      []string `json:"urls"`
}

// begin holds room for a file, and signs URLs that take just its size.
func (s *service) begin(ctx context.Context, user, name string, bytes int64) (ticket, error) {
	folder, err := folderOf(user, name)
	if err != nil {
		return ticket{}, err
	}
	o, err := newObject(folder, bytes, s.quota.Now())
	if err != nil {
		return ticket{}, err
	}
	room, err := s.quota.ReserveAs(ctx, user, o.id, o.usage(), lease)
	if err != nil {
		return ticket{}, err
	}
	urls, err := s.signParts(ctx, o)
	if err != nil {
		return ticket{}, errors.Join(err, room.Release(ctx))
	}
	return ticket{o.key, s.partBytes, urls}, nil
}

func (s *service) signParts(ctx context.Context, o object) (urls []string, err error) {
	uploadID, err := s.s3.NewMultipartUpload(ctx, s.bucket, o.key, minio.PutObjectOptions{})
	if err != nil {
		return nil, err
	}
	for left := o.bytes; left > 0 || len(urls) == 0; left -= s.partBytes {
		query := url.Values{"uploadId": {uploadID}, "partNumber": {strconv.Itoa(len(urls) + 1)}}
		size := http.Header{"Content-Length": {strconv.FormatInt(min(left, s.partBytes), 10)}}
		signed, err := s.s3.PresignHeader(ctx, http.MethodPut, s.bucket, o.key, patience, query, size)
		if err != nil {
			return nil, err
		}
		urls = append(urls, signed.String())
	}
	return urls, nil
}

// finish is the client's callback. It can come twice, to any process, or never.
func (s *service) finish(ctx context.Context, user, key string) error {
	o, err := parseKey(key)
	if err != nil || o.user != user {
		return errNoUpload
	}
	for upload := range s.s3.ListIncompleteUploads(ctx, s.bucket, o.folder(), true) {
		if upload.Err != nil {
			return upload.Err
		}
		if upload.Key == key {
			return s.complete(ctx, o, upload.UploadID)
		}
	}
	return s.afterCompletion(ctx, o)
}

// complete counts an upload that has all of its parts, and makes an object of it.
func (s *service) complete(ctx context.Context, o object, uploadID string) error {
	// One page has 1,000 parts, which is 64 GiB.
	listed, err := s.s3.ListObjectParts(ctx, s.bucket, o.key, uploadID, 0, 1000)
	if err != nil {
		return err
	}
	var parts []minio.CompletePart
	var bytes int64
	for _, part := range listed.ObjectParts {
		parts = append(parts, minio.CompletePart{PartNumber: part.PartNumber, ETag: part.ETag})
		bytes += part.Size
	}
	if len(parts) == 0 || bytes != o.bytes {
		return errIncomplete
	}

	room, err := s.quota.Resume(ctx, o.user, o.id)
	if err != nil {
		return err
	}
	if _, err := room.Commit(ctx, o.usage()); err != nil {
		return err
	}
	_, err = s.s3.CompleteMultipartUpload(ctx, s.bucket, o.key, uploadID, parts, minio.PutObjectOptions{})
	if err != nil && minio.ToErrorResponse(err).Code != minio.NoSuchUpload {
		return err
	}
	// The sweep may have aborted the upload just as its last part came.
	if err = s.afterCompletion(ctx, o); errors.Is(err, errNoUpload) {
		return errors.Join(err, s.countDelete(ctx, o))
	}
	return err
}

// afterCompletion leaves only the latest version of o's file, if o has become an object.
func (s *service) afterCompletion(ctx context.Context, o object) error {
	versions, err := s.versions(ctx, o.folder())
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(versions, func(v object) bool { return v.key == o.key }) {
		return errNoUpload
	}
	return s.remove(ctx, versions[:len(versions)-1])
}

// sweep settles the uploads of clients that never called back. One that has all of its
// parts counts, and any other is thrown away.
func (s *service) sweep(ctx context.Context) (failed error) {
	for upload := range s.s3.ListIncompleteUploads(ctx, s.bucket, "", true) {
		if upload.Err != nil {
			return errors.Join(failed, upload.Err)
		}
		o, err := parseKey(upload.Key)
		if err != nil || s.quota.Now().Sub(o.began) < patience {
			continue
		}
		if err = s.complete(ctx, o, upload.UploadID); errors.Is(err, errIncomplete) {
			err = s.abort(ctx, o, upload.UploadID)
		}
		if err != nil {
			failed = errors.Join(failed, fmt.Errorf("%q: %w", o.key, err))
		}
	}
	return failed
}

func (s *service) abort(ctx context.Context, o object, uploadID string) error {
	if err := s.s3.AbortMultipartUpload(ctx, s.bucket, o.key, uploadID); err != nil {
		return err
	}
	room, err := s.quota.Resume(ctx, o.user, o.id)
	if err != nil {
		return err
	}
	return room.Release(ctx)
}

// delete frees stored room, and leaves the day's uploads as they are.
func (s *service) delete(ctx context.Context, user, name string) error {
	folder, err := folderOf(user, name)
	if err != nil {
		return err
	}
	versions, err := s.versions(ctx, folder)
	if err != nil {
		return err
	}
	return s.remove(ctx, versions)
}

// versions returns those of a file, the oldest first.
func (s *service) versions(ctx context.Context, folder string) (versions []object, err error) {
	for found := range s.s3.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: folder}) {
		if found.Err != nil {
			return nil, found.Err
		}
		if o, err := parseKey(found.Key); err == nil {
			versions = append(versions, o)
		}
	}
	return versions, nil
}

func (s *service) remove(ctx context.Context, objects []object) error {
	for _, o := range objects {
		if err := s.countDelete(ctx, o); err != nil {
			return err
		}
		if err := s.s3.RemoveObject(ctx, s.bucket, o.key, minio.RemoveObjectOptions{}); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) countDelete(ctx context.Context, o object) error {
	_, err := s.quota.Apply(ctx, []quota.Event{{User: o.user, ID: "delete " + o.id, Delta: quota.Usage{Files: -1, Bytes: -o.bytes}}})
	return err
}
