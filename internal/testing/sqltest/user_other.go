//go:build !unix

package sqltest

import "os/exec"

func handOver(string) error { return nil }

func dropRoot(*exec.Cmd) {}
