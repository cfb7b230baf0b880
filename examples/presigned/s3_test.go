package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// startS3 runs SeaweedFS on loopback, with a bucket "files".
func startS3(t *testing.T) *minio.Core {
	weed, err := exec.LookPath("weed")
	if err != nil {
		t.Skip("this test needs weed, the program of SeaweedFS: .ci/s3 installs it")
	}
	dir := t.TempDir()
	const identities = `{"identities": [{"name": "test", "credentials": [{"accessKey": "test", "secretKey": "secret"}], "actions": ["Admin"]}]}`
	require.NoError(t, os.WriteFile(filepath.Join(dir, "s3.json"), []byte(identities), 0o600))
	log, err := os.Create(filepath.Join(dir, "log"))
	require.NoError(t, err)

	args := []string{
		"-logtostderr", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=256", "-volume.max=20", "-volume.minFreeSpace=0", "-filer.localSocket=filer.sock",
		"-s3", "-s3.config=s3.json", "-s3.ip.bind=127.0.0.1", "-s3.localSocket=s3.sock", "-s3.port.iceberg=0",
	}
	address := ""
	for _, part := range []string{"master", "volume", "filer", "s3"} {
		port, grpcPort := servertest.FreePort(t), servertest.FreePort(t)
		t.Cleanup(func() { os.Remove(fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%d.sock", part, port)) }) // no flag moves it
		args = append(args, fmt.Sprintf("-%s.port=%d", part, port), fmt.Sprintf("-%s.port.grpc=%d", part, grpcPort))
		address = fmt.Sprintf("http://127.0.0.1:%d", port)
	}
	cmd := exec.Command(weed, args...)
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir}
	cmd.Stdout, cmd.Stderr = log, log
	servertest.DieWithParent(cmd)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have failed already
		_ = cmd.Wait()
		log.Close()
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("the end of SeaweedFS's log:\n%s", text[max(len(text)-2000, 0):])
		}
	})

	s3, err := connectS3(address, "us-east-1", "test", "secret")
	require.NoError(t, err)
	servertest.Await(t, "SeaweedFS to make a bucket", func() error {
		if exists, err := s3.BucketExists(t.Context(), "files"); err != nil || exists {
			return err
		}
		return s3.MakeBucket(t.Context(), "files", minio.MakeBucketOptions{})
	})
	servertest.Await(t, "SeaweedFS to take an object", func() error {
		_, err := s3.Client.PutObject(t.Context(), "files", "ready", strings.NewReader("x"), 1, minio.PutObjectOptions{})
		return err
	})
	return s3
}
