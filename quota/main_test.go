package main

import (
	"testing"

	"github.com/quota/quota/internal/testing/quotatest"
)

func TestMain(m *testing.M) { quotatest.Main(m) }
