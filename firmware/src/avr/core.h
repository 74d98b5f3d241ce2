// The C core, as C++ sees it.
#pragma once

extern "C" {
#include "../core/alone.h"
#include "../core/board.h"
#include "../core/latch.h"
#include "../core/module.h"
#include "../core/one_port.h"
#include "../core/port.h"
}
