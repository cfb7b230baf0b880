package quota_test

import (
	"testing"
	"time"

	"github.com/quota/quota/internal/testing/quotatest"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

var upload, usage, uploads = quotatest.Upload, quotatest.Usage, quotatest.Uploads

const oneDay = 24 * time.Hour
