package main

import (
	"fmt"
	"log"
	"os"
	"slices"
	"testing"
)

// A scope is the part of testing.TB that the helpers for starting servers use,
// so that a command can use them too.
type scope struct {
	testing.TB // the enclosing one, or nil
	cleanups   []func()
}

// inScope calls f, and then the cleanups that it has registered.
func inScope(outer testing.TB, f func(testing.TB)) {
	s := &scope{TB: outer}
	defer s.end()
	f(s)
}

func (s *scope) end() {
	cleanups := s.cleanups
	s.cleanups = nil
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
}

func (s *scope) Helper() {}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "quota-bench")
	check(s, err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) Fatal(args ...any) {
	s.end()
	if s.TB == nil {
		log.Fatal(args...)
	}
	s.TB.Fatal(args...)
}

func (s *scope) Fatalf(format string, args ...any) { s.Fatal(fmt.Sprintf(format, args...)) }

func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }
