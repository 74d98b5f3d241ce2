// The port's serial line. Arduino's Serial buffers only 64 bytes, but a CONFIG and the COMMAND
// behind it make 112, and a SAMPLE must leave without holding up the loop. A sketch that uses
// Serial as well will not link.
#pragma once

namespace bms {

void start_uart();

} // namespace bms
